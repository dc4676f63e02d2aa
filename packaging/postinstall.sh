#!/bin/sh
# Makes the account and the folders of nfcsec-recv.service. It enables and starts nothing.
set -e
if command -v systemd-sysusers >/dev/null && command -v systemd-tmpfiles >/dev/null; then
	systemd-sysusers nfcsec.conf
	systemd-tmpfiles --create nfcsec.conf
fi
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
fi
