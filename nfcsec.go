// Package nfcsec connects two devices whose NFC readers touch, by NFC-SEC (ISO/IEC 13157).
//
// [Dial] and [Listen] give an encrypted two-way stream as a [net.Conn], and work with the commands
// "nfcsec listen" and "nfcsec connect". With an authenticated peer, the stream outlasts moving the
// readers apart, and goes on at the next touch. [Activate] gives both ends the same fresh secret.
//
// A reader is named by its PC/SC name, a unique part of that, or its index in [Readers]; a PN532 board
// by "serial:PORT"; and the only usable reader by the empty string. For tests without hardware, two
// ends that name the same "udp:HOST:PORT" meet there. Real readers move a few kB a second.
package nfcsec

import (
	"context"
	"crypto/x509"
	"fmt"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/session"
	"nfcsec/internal/stream"
)

var (
	// ErrCut is wrapped by the errors of a Conn that stopped before its end. What was read until then
	// is right, but it is not all.
	ErrCut = stream.ErrCut
	// ErrPeerFailed takes the place of io.EOF if the peer ran a command on the stream, and that failed.
	ErrPeerFailed = stream.ErrPeerFailed
)

// Peer says who the other end is.
type Peer struct {
	// Authenticated is false only under Config.Unauthenticated.
	Authenticated bool
	// Name is the paired name, or the first name in the peer's certificate that Config.PeerName would
	// accept. It is empty if there is none, and under a PSK.
	Name string
	// Certificate is the peer's, if this end has a Config.Certificate.
	Certificate *x509.Certificate
	// Fingerprint is the same at both ends, unless a device in the middle has changed the handshake.
	// For a Conn it is that of the first touch.
	Fingerprint [16]byte
}

func peerOf(s *session.Session) Peer {
	p := Peer{Authenticated: s.Authenticated, Name: s.PeerName(), Fingerprint: s.Fingerprint}
	if s.PairedAs == "" { // a paired device writes its own certificate, so nothing in it counts
		p.Certificate = s.PeerCert
	}
	return p
}

// Activate waits for a peer until ctx ends, runs one handshake, and returns the 16-byte secret that
// both ends then hold. The other end calls Activate too, or runs "nfcsec activate". One of the two
// must be the [Target].
//
// Nothing is sent after the handshake, so the ends do not compare fingerprints as those of a Conn do.
// Derive keys from both the secret and the fingerprint, and use them only where a difference shows.
func Activate(ctx context.Context, reader string, config *Config) (secret []byte, peer Peer, err error) {
	endpoint, request, err := config.open(ctx, reader, link.Initiator, pdu.SSE)
	if err != nil {
		return nil, Peer{}, wrap(err)
	}
	defer endpoint.Close()
	s, err := endpoint.Establish(ctx, request)
	if err != nil {
		return nil, Peer{}, wrap(err)
	}
	defer s.Close(ctx)

	secret = s.Secret()
	if err := s.AwaitEnd(ctx); err != nil {
		clear(secret)
		return nil, Peer{}, wrap(err)
	}
	return secret, peerOf(s), nil
}

// A Reader is one that PC/SC lists.
type Reader struct {
	Name string
	// Roles are those that it can take. Of two readers that touch, one must be able to be the Target.
	Roles []Role
	// Err says why it has none.
	Err error
}

// Readers lists the PC/SC readers, and leaves them as they are. With none attached, the list is empty.
func Readers(ctx context.Context) ([]Reader, error) {
	return listReaders(ctx, pcsc.Native{})
}

func listReaders(ctx context.Context, system pcsc.System) ([]Reader, error) {
	infos, err := reader.List(ctx, system, nil)
	if err != nil {
		return nil, wrap(err)
	}
	var readers []Reader
	for _, info := range infos {
		r := Reader{Name: info.Name, Err: wrap(info.Err)}
		if len(info.Initiator) > 0 {
			r.Roles = append(r.Roles, Initiator)
		}
		if len(info.Target) > 0 {
			r.Roles = append(r.Roles, Target)
		}
		readers = append(readers, r)
	}
	return readers, nil
}

// wrap names this package in an error that leaves it.
func wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("nfcsec: %w", err)
}
