package config

import (
	"errors"
	"fmt"
	"strings"

	"nfcsec/internal/credential"
	"nfcsec/internal/pki"
	"nfcsec/internal/ttp"
)

// flagWordings are what a user of the command line reads in place of these errors' own text.
var flagWordings = []struct {
	cause   error
	wording string
}{
	{pki.ErrNoCertificate, "it holds no certificate; name the certificate with --cert"},
	{pki.ErrNoPrivateKey, "it holds no private key; name the key with --key"},
	{pki.ErrNotCAFolder, `it is not a CA folder; make one with "nfcsec keys ca", or name it with --dir`},
	{pki.ErrNoCRLSigner, "is not signed by any CA in --ca"},
	{pki.ErrUnusedCRL, "holds a CRL, which counts only if the file is in --crl too"},
	{pki.ErrNeedsTTPCert, `give it a key of its own, from "nfcsec keys issue --ttp"`},
	{pki.ErrNoPeersDir, "this user has no configuration folder; name one with --peers-dir"},
	{credential.ErrNoPSK, `PID 04 needs --psk-file; "nfcsec keys psk" makes one`},
	{credential.ErrNoCertificate, `PID 03 needs --peer or --paired, or else --cert and --key; "nfcsec keys issue" makes those`},
	{credential.ErrNoVerifier, "without a TTP, PID 03 needs --ca to validate the peer"},
	{credential.ErrOCSPNeedsCAs, "--crl and --ocsp need --ca"},
	{credential.ErrNoTTPCert, "the TTP's answers cannot be checked without --ttp-cert"},
	{credential.ErrNoTTPAddress, "the TTP is required, so the Initiator needs its address in --ttp"},
	{ttp.ErrForged, "the TTP's answer does not verify under --ttp-cert"},
}

// NameFlags rewords an error or a warning of credential, pki or ttp, which know no flags, so that
// it names the flag that it is about. The result wraps err. Any other error, and nil, is returned as it is.
func NameFlags(err error) error {
	if _, done := errors.AsType[*rewordedError](err); done {
		return err
	}
	if rejected, ok := errors.AsType[*pki.RejectedError](err); ok {
		return reword(err, rejected, fmt.Sprintf("%v: --ca marks %q as rejected", pki.ErrRejected, rejected.Subject))
	}
	if delta, ok := errors.AsType[*pki.LoneDeltaError](err); ok {
		return reword(err, delta, delta.Error()+", in --crl")
	}
	for _, row := range flagWordings {
		if errors.Is(err, row.cause) {
			return reword(err, row.cause, row.wording)
		}
	}
	return err
}

// reword replaces the part of err's message that comes from cause.
func reword(err, cause error, wording string) error {
	return &rewordedError{err: err, message: strings.Replace(err.Error(), cause.Error(), wording, 1)}
}

type rewordedError struct {
	err     error
	message string
}

func (e *rewordedError) Error() string { return e.message }
func (e *rewordedError) Unwrap() error { return e.err }
