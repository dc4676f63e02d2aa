package sec

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
)

const (
	maxSN = 1<<24 - 1
	// maxDuplicates stops a peer that repeats one ENC for ever.
	maxDuplicates = 64
)

// protection seals and opens the data of ENC PDUs.
type protection interface {
	seal(sn int, data []byte) *pdu.Fields
	open(enc *pdu.Fields) ([]byte, error)
	overhead() int // bytes of an ENC's payload that are not data
}

// A Session is a confirmed handshake: a shared secret, or a secure channel.
// It serves one goroutine at a time, and once a call fails all later ones do.
type Session struct {
	PID           pdu.PID
	Service       pdu.Service
	Role          link.Role
	Fingerprint   [16]byte
	Authenticated bool
	PeerCert      *x509.Certificate // PID 03
	ViaTTP        bool
	PairedAs      string // the name of a paired peer
	// PeerNames are the names that the peer has proved. PeerCert may hold others, which prove nothing.
	PeerNames []string

	wire       wire
	secret     []byte
	protection protection
	overhead   int
	snv        int    // the last sequence number used, in either direction
	last       []byte // the payload of the last ENC accepted
	err        error
}

func newSession(x *exchange, m mechanism) *Session {
	s := &Session{
		PID:           x.pid,
		Service:       x.service,
		Role:          x.role,
		Fingerprint:   Fingerprint(x.a, x.b, x.actReq, x.actRes),
		Authenticated: x.authenticated,
		PeerCert:      x.peerCert,
		ViaTTP:        x.viaTTP,
		PairedAs:      x.pairedAs,
		wire:          x.wire,
	}
	if s.Service == pdu.SSE {
		s.secret = bytes.Clone(x.keys.MK[:])
	} else {
		s.protection = m.protection(x)
		s.overhead = 1 + s.protection.overhead()
	}
	return s
}

// Secret returns a copy of SSE's shared secret, or nil once the session has ended.
func (s *Session) Secret() []byte { return bytes.Clone(s.secret) }

// Fit returns the most data, up to about size bytes, whose ENC leaves no frame partly empty.
func (s *Session) Fit(size int) int {
	part := s.wire.link.PartSize()
	encSize := min(size, pdu.MaxData) + s.overhead
	fullParts := encSize / part
	return fullParts*part - s.overhead
}

// Send protects data and sends it as one ENC. Both directions share one sequence number, so the
// caller must see to it that the peer is not sending too.
func (s *Session) Send(ctx context.Context, data []byte) error {
	switch {
	case s.err != nil:
		return s.err
	case s.protection == nil:
		return errors.New("an SSE session carries no data")
	case len(data) > pdu.MaxData:
		return fmt.Errorf("%d bytes do not fit one ENC: the limit is %d", len(data), pdu.MaxData)
	case s.snv == maxSN:
		return s.fail(ctx, ErrExhausted)
	}
	s.snv++
	s.last = nil
	fields := s.protection.seal(s.snv, data)
	payload := pdu.LayoutOf(s.PID, pdu.Enc, false).Marshal(fields)
	if err := s.wire.send(ctx, pdu.PDU{Service: s.Service, Msg: pdu.Enc, Payload: payload}); err != nil {
		return s.fail(ctx, err)
	}
	return nil
}

// Receive returns the verified data of the peer's next ENC, or ErrTerminated after its TMN.
func (s *Session) Receive(ctx context.Context) ([]byte, error) {
	for range maxDuplicates + 1 {
		data, fresh, err := s.next(ctx)
		if fresh || err != nil {
			return data, err
		}
	}
	return nil, s.fail(ctx, CheckSequence.errorf("the peer repeated SN %d more than %d times", s.snv, maxDuplicates))
}

// Poll is Receive for what arrives within wait, which may be zero, and reports whether that is data.
// A writer calls it between messages to learn of a refusal.
func (s *Session) Poll(ctx context.Context, wait time.Duration) (data []byte, fresh bool, err error) {
	if wait > 0 && s.err == nil {
		if err := s.wire.link.Await(ctx, wait); err != nil {
			s.wire.closed = true
			s.dropKeys(linkError(err))
		}
	}
	for !fresh && s.err == nil && s.wire.link.Pending() {
		data, fresh, _ = s.next(ctx) // an error is kept in s.err
	}
	return data, fresh, s.err
}

// next takes one PDU. A duplicate is neither fresh nor an error.
func (s *Session) next(ctx context.Context) (data []byte, fresh bool, err error) {
	if s.err != nil {
		return nil, false, s.err
	}
	p, err := s.wire.receive(ctx, pdu.Enc)
	if err != nil {
		return nil, false, s.fail(ctx, err)
	}
	duplicate := s.last != nil && bytes.Equal(p.Payload, s.last)
	if duplicate {
		return nil, false, nil
	}
	data, err = s.open(p)
	if err != nil {
		return nil, false, s.fail(ctx, err)
	}
	s.snv++
	s.last = p.Payload
	return data, true, nil
}

func (s *Session) open(p pdu.PDU) ([]byte, error) {
	if s.protection == nil {
		return nil, CheckOrder.errorf("PDU out of order: the peer sent ENC in an SSE session")
	}
	f, err := s.wire.fields(p, false)
	if err != nil {
		return nil, err
	}
	switch sn := f.Int(pdu.SN); {
	case s.snv == maxSN:
		return nil, &CheckError{Check: CheckSequence, Err: ErrExhausted}
	case sn <= s.snv:
		return nil, CheckSequence.errorf("replayed sequence number: the peer sent SN %d where %d was due", sn, s.snv+1)
	case sn > s.snv+1:
		return nil, CheckSequence.errorf("skipped sequence number: the peer sent SN %d where %d was due", sn, s.snv+1)
	}
	return s.protection.open(f)
}

// Close sends TMN, unless the session has ended already, and drops the keys.
func (s *Session) Close(ctx context.Context) error {
	s.dropKeys(ErrClosed)
	return s.wire.end(ctx, pdu.PDU{Service: s.Service, Msg: pdu.Tmn})
}

// Abort is Close with ERROR in place of TMN. The reason travels in the clear.
func (s *Session) Abort(ctx context.Context, reason string) {
	s.dropKeys(ErrClosed)
	s.wire.abort(ctx, pdu.NewError(s.Service, reason))
}

func (s *Session) fail(ctx context.Context, err error) error {
	s.dropKeys(err)
	return s.wire.fail(ctx, err)
}

// dropKeys ends the session at this end. Later calls fail with the first cause that was given.
func (s *Session) dropKeys(cause error) {
	clear(s.secret)
	s.secret = nil
	s.protection = nil
	if s.err == nil {
		s.err = cause
	}
}
