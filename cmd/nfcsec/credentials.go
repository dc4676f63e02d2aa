package main

import (
	"context"
	"errors"
	"fmt"

	"nfcsec/internal/config"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
)

var credentialFlags = []string{
	"peer", "paired", "peers-dir", "psk-file", "cert", "key", "passphrase-file", "ca", "crl", "ocsp", "peer-name", "ttp", "ttp-cert", "ttp-policy",
}

func (a *app) warnIfExposed(path string) {
	if pki.Exposed(path) {
		a.warn("other users can read the secret file %s; run: chmod 600 %s", path, quoted(path))
	}
}

// passphrase returns a function that gets each encrypted file's passphrase once, and remembers it.
func (a *app) passphrase(ctx context.Context) pki.Passphrase {
	return func(path string) (string, error) {
		if passphrase, known := a.passphrases[path]; known {
			return passphrase, nil
		}
		passphrase, err := a.readPassphrase(ctx, path)
		if err != nil {
			return "", err
		}
		if a.passphrases == nil {
			a.passphrases = map[string]string{}
		}
		a.passphrases[path] = passphrase
		return passphrase, nil
	}
}

// readPassphrase takes it from --passphrase-file, or else asks.
func (a *app) readPassphrase(ctx context.Context, path string) (string, error) {
	if a.cfg.PassphraseFile != "" {
		a.warnIfExposed(a.cfg.PassphraseFile)
		return pki.LoadPassphrase(a.cfg.PassphraseFile)
	}
	passphrase, err := a.ask(ctx, "Passphrase for "+path)
	if errors.Is(err, errNoTerminal) {
		return "", fmt.Errorf("it is encrypted, and %w; give the passphrase with --passphrase-file", err)
	}
	return passphrase, err
}

// credentials reads what the settings name, and asks and warns through the console.
func (a *app) credentials(ctx context.Context) *config.Loader {
	return &config.Loader{
		Credentials: a.cfg.Credentials,
		NamedPIDs:   a.cfg.PIDs,
		Ask:         a.passphrase(ctx),
		Warn:        func(message string) { a.warn("%s", message) },
		ReadSecret:  a.warnIfExposed,
	}
}

func (a *app) pids() []pdu.PID {
	loader := config.Loader{Credentials: a.cfg.Credentials, NamedPIDs: a.cfg.PIDs}
	return loader.PIDs()
}

// pidsIn returns the PIDs of sessions in a role. An Initiator offers only one.
func (a *app) pidsIn(role link.Role) []pdu.PID {
	if role == link.Initiator {
		return a.pids()[:1]
	}
	return a.pids()
}

func (a *app) warnOfStartVar() {
	if a.cfg.FixedStartVar {
		a.warn("--startvar fixed repeats the GCM nonce: a listener learns the XOR of any two messages, and can forge tags")
	}
}

// security reads the credentials for these PIDs, before any reader is opened.
func (a *app) security(ctx context.Context, pids []pdu.PID, role link.Role) (sec.Config, error) {
	cfg, err := a.credentials(ctx).Security(pids, role)
	if err != nil {
		return sec.Config{}, err
	}
	a.warnOfStartVar()
	cfg.FixedStartVar = a.cfg.FixedStartVar
	return cfg, nil
}
