package pki

import (
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"math/big"
)

// The errors and warnings here each concern one input, which a program may want to name in its own way.
var (
	ErrNoCertificate = errors.New("it holds no certificate")
	ErrNoPrivateKey  = errors.New("it holds no private key")
	ErrNotCAFolder   = errors.New("it is not a CA folder")
	ErrNoCRLSigner   = errors.New("is not signed by any of the given CAs")
	// ErrUnusedCRL is a warning about a file of CAs.
	ErrUnusedCRL        = errors.New("holds a CRL, which counts only if the file is among the CRLs too")
	ErrNoPeersDir error = ArgumentError("no folder was given for the paired devices")
)

// A RejectedError is an ErrRejected that names the certificate which a file of CAs marks as not to be trusted.
type RejectedError struct{ Subject pkix.Name }

func (e *RejectedError) Error() string {
	return fmt.Sprintf("%v: a file of CAs marks %q as rejected", ErrRejected, e.Subject)
}

func (e *RejectedError) Unwrap() error { return ErrRejected }

// A LoneDeltaError warns of a delta CRL that came without the full CRL which it adds to.
type LoneDeltaError struct {
	Issuer string
	Base   *big.Int // the number of the oldest full CRL that would do
}

func (e *LoneDeltaError) Error() string {
	return fmt.Sprintf("the delta CRL of %q needs its full CRL, number %v or later", e.Issuer, e.Base)
}

// A ArgumentError is a choice of the caller's that cannot work, such as a name that no device may have.
type ArgumentError string

func (e ArgumentError) Error() string { return string(e) }

func settingsError(format string, args ...any) error {
	return ArgumentError(fmt.Sprintf(format, args...))
}

// internalError stands for a panic that was caught.
func internalError(cause string) error {
	return fmt.Errorf("a bug in nfcsec stopped the check (%s); please report it", cause)
}
