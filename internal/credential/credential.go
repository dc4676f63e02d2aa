// Package credential is the one choice of how an end proves who it is and whom it admits: with
// nothing, a pre-shared key, a certificate, or its paired devices. It knows no flag and no setting.
package credential

import (
	"fmt"
	"slices"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
)

// Why a Choice cannot work. Each is a pki.ArgumentError.
var (
	ErrNone          error = pki.ArgumentError("there is no credential, and an unauthenticated peer was not asked for")
	ErrNoPSK         error = pki.ArgumentError("PID 04 needs a pre-shared key")
	ErrShortPSK      error = pki.ArgumentError("the pre-shared key is too short")
	ErrNoCertificate error = pki.ArgumentError("PID 03 needs paired devices, or else a certificate and its key")
	ErrPairedOnly    error = pki.ArgumentError("paired devices cannot go with another credential or PID")
)

// A Choice is an end's credential. The zero value is not usable: None asks for no credential.
type Choice struct {
	// A PSK and a Certificate may go together, for a Target that accepts either.
	PSK         []byte
	Certificate *Certificate
	// Paired goes with neither, as they would let in a device that is not paired.
	Paired *Paired

	// PIDs are those that a Target accepts, of which an Initiator uses the first. If there are
	// none, they are those of the credentials.
	PIDs []pdu.PID
}

// None is the choice of sessions in which the peer is not authenticated.
func None() Choice { return Choice{PIDs: []pdu.PID{pdu.PID2}} }

// Authenticates reports whether a PID proves who the peer is.
func Authenticates(pid pdu.PID) bool { return pid == pdu.PID3 || pid == pdu.PID4 }

// AllAuthenticate reports whether no peer gets in under these PIDs without proving who it is.
func AllAuthenticate(pids []pdu.PID) bool {
	return !slices.ContainsFunc(pids, func(pid pdu.PID) bool { return !Authenticates(pid) })
}

// Config checks the choice, and returns the handshake settings for an end in that role. The caller
// adds the service. Only paired devices are read from a file.
func (c Choice) Config(role link.Role) (sec.Config, error) {
	pids := c.pids()
	if len(pids) == 0 {
		return sec.Config{}, ErrNone
	}
	mixed := c.PSK != nil || c.Certificate != nil || !slices.Equal(pids, []pdu.PID{pdu.PID3})
	if c.Paired != nil && mixed {
		return sec.Config{}, ErrPairedOnly
	}
	cfg := sec.Config{PIDs: pids}
	var err error
	if slices.Contains(pids, pdu.PID4) {
		cfg.PSK, err = c.psk()
		if err != nil {
			return sec.Config{}, err
		}
	}
	if slices.Contains(pids, pdu.PID3) {
		cfg.Certs, err = c.certs(role)
		if err != nil {
			return sec.Config{}, err
		}
	}
	return cfg, nil
}

func (c Choice) pids() []pdu.PID {
	if len(c.PIDs) > 0 {
		return slices.Clone(c.PIDs)
	}
	var pids []pdu.PID
	if c.PSK != nil {
		pids = append(pids, pdu.PID4)
	}
	if c.Certificate != nil || c.Paired != nil {
		pids = append(pids, pdu.PID3)
	}
	return pids
}

func (c Choice) psk() ([]byte, error) {
	if c.PSK == nil {
		return nil, ErrNoPSK
	}
	if len(c.PSK) < sec.MinPSK {
		return nil, fmt.Errorf("%w: it has %d bytes, and needs at least %d", ErrShortPSK, len(c.PSK), sec.MinPSK)
	}
	return slices.Clone(c.PSK), nil
}

func (c Choice) certs(role link.Role) (*sec.Certs, error) {
	switch {
	case c.Paired != nil:
		return c.Paired.certs()
	case c.Certificate != nil:
		return c.Certificate.certs(role)
	}
	return nil, ErrNoCertificate
}
