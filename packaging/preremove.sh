#!/bin/sh
# Stops the services when the package goes, but not for an upgrade. Paired devices and received files stay.
# dpkg says "remove", and rpm gives the number of versions that will be left.
case $1 in
remove | 0)
	if [ -d /run/systemd/system ]; then
		systemctl disable --now nfcsec-recv.service nfcsec-ttp.service || true
	fi
	;;
esac
