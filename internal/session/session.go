package session

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec"
)

// closeWait bounds the ending of a session.
const closeWait = 3 * time.Second

// Session is a confirmed handshake and the link under it.
type Session struct {
	*sec.Session
	Reader string
	Route  reader.Route
	// Identity is the same in every session with one authenticated peer, and empty with any other kind.
	Identity string
	conn     *link.Conn
	// ended tells the Endpoint how the link fared.
	ended func(outcome)
}

// identity stands for a peer's public key, or for all who share the PSK.
func identity(s *sec.Session, psk []byte) string {
	switch {
	case s.PeerCert != nil:
		return fmt.Sprintf("%x", sha256.Sum256(s.PeerCert.RawSubjectPublicKeyInfo))
	case s.Authenticated:
		mac := hmac.New(sha256.New, psk)
		mac.Write([]byte("nfcsec peer identity"))
		return fmt.Sprintf("%x", mac.Sum(nil))
	}
	return ""
}

func (s *Session) Link() link.Info { return s.conn.Info() }

// AwaitEnd lets a Target learn whether the Initiator accepted its last PDU. It fails only if the
// Initiator objects, or breaks the protocol; any data is dropped.
func (s *Session) AwaitEnd(ctx context.Context) error {
	if s.Role == link.Initiator {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, closeWait)
	defer cancel()
	for {
		_, err := s.Receive(ctx)
		if sec.Refused(err) {
			return err
		}
		if err != nil {
			return nil // TMN, silence and a lost link all leave the session confirmed
		}
	}
}

// Close ends the session with TMN, unless it has ended or ctx has, and then the link.
func (s *Session) Close(ctx context.Context) { s.end(ctx, finished) }

func (s *Session) end(ctx context.Context, how outcome) {
	ctx, cancel := context.WithTimeout(ctx, closeWait)
	defer cancel()
	_ = s.Session.Close(ctx)
	s.conn.Close()
	s.ended(how)
}
