// Package transparent runs NFC-DEP in the transparent session of PC/SC part 3, which the ACR1252U,
// the ACR1552U and Sony's RC-S300 offer.
//
// The session cannot listen, so there is no Target. No way to choose 424 is known.
package transparent

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/ber"
	"nfcsec/internal/dep"
	"nfcsec/internal/link"
	"nfcsec/internal/pause"
	"nfcsec/internal/reader/pcsc"
)

// Functions of the command FF C2.
const (
	manage         = 0
	exchange       = 1
	switchProtocol = 2
)

const (
	tagStart    ber.Tag = 0x81
	tagEnd      ber.Tag = 0x82
	tagFieldOff ber.Tag = 0x83
	tagFieldOn  ber.Tag = 0x84
	tagProtocol ber.Tag = 0x8f
	tagExchange ber.Tag = 0x95
	tagErrors   ber.Tag = 0x96
	tagData     ber.Tag = 0x97
	tagOutcome  ber.Tag = 0xc0
	tagTimer    ber.Tag = 0x5f46
)

const (
	maxLR     = 192 // a short APDU leaves 245 bytes for a frame
	maxWait   = 4 * time.Second
	pollWait  = 20 * time.Millisecond
	maxFaults = 8
)

var (
	// ErrRefused means that the reader turned down a command of the session.
	ErrRefused = errors.New("the reader refused a transparent-session command")
	errGarbled = errors.New("the reader's reply is unusable")
)

func apdu(function byte, objects []byte) []byte {
	return append([]byte{0xff, 0xc2, 0, function, byte(len(objects))}, objects...)
}

// Query opens and closes a session in one command, which changes nothing.
func Query() []byte { return apdu(manage, ber.Append(ber.Append(nil, tagStart), tagEnd)) }

// Recognise reports whether the reply to Query shows that the reader has the session.
func Recognise(reply []byte) bool {
	_, err := parse(reply)
	return err == nil
}

// answer is the objects of a reply.
type answer struct{ data, protocol []byte }

func parse(reply []byte) (answer, error) {
	objects, ok := bytes.CutSuffix(reply, []byte{0x90, 0x00})
	var a answer
	var outcome, faults []byte
	for s := cryptobyte.String(objects); ok && !s.Empty(); {
		var tag ber.Tag
		var value []byte
		switch tag, value, ok = ber.Read(&s); tag {
		case tagOutcome:
			outcome = value
		case tagErrors:
			faults = value
		case tagData:
			a.data = value
		case tagProtocol:
			a.protocol = value
		}
	}
	if !ok || len(outcome) != 3 {
		return a, errGarbled
	}
	switch status := binary.BigEndian.Uint16(outcome[1:]); {
	case len(faults) > 0 && faults[0]&0x0f != 0:
		return a, dep.ErrDamaged
	case status == 0x6401, status == 0x6300:
		return a, dep.ErrTimeout
	case status == 0x6400:
		return a, errGarbled
	case status != 0x9000:
		return a, fmt.Errorf("%w: object %d has status %04X", ErrRefused, outcome[0], status)
	}
	return a, nil
}

// Session is a dep.Poller.
type Session struct {
	port   *pcsc.Port
	rate   link.Rate
	faults int
}

func New(port *pcsc.Port) *Session { return &Session{port: port} }

// Start opens a session. End must follow, whatever Start returns.
func (s *Session) Start(ctx context.Context) error { return s.manage(ctx, tagStart) }

// End closes the session. A reader left in one stops detecting tags.
func (s *Session) End(ctx context.Context) error { return s.manage(ctx, tagEnd) }

// Initiator makes one attempt at a link.
func (s *Session) Initiator(ctx context.Context, opts link.Options) (*link.Conn, error) {
	opts.FrameSize, opts.MaxRate = min(cmp.Or(opts.FrameSize, maxLR), maxLR), min(cmp.Or(opts.MaxRate, link.Rate212), link.Rate212)
	return dep.Initiate(ctx, s, opts)
}

// run reports an unusable reply as a timeout, whose remedy is the same, until there are too many.
func (s *Session) run(ctx context.Context, function byte, objects []byte) (answer, error) {
	reply, err := s.port.Send(ctx, apdu(function, objects))
	if err != nil && !errors.Is(err, pcsc.ErrNotTransacted) {
		return answer{}, err
	}
	a, err := parse(reply)
	if !errors.Is(err, errGarbled) {
		s.faults = 0
		return a, err
	}
	if s.faults++; s.faults >= maxFaults {
		return a, fmt.Errorf("%w: %w", pcsc.ErrHung, err)
	}
	return a, dep.ErrTimeout
}

func mishap(err error) bool { return errors.Is(err, dep.ErrTimeout) || errors.Is(err, dep.ErrDamaged) }

func (s *Session) manage(ctx context.Context, tag ber.Tag) error {
	for range maxFaults {
		if _, err := s.run(ctx, manage, ber.Append(nil, tag)); !mishap(err) {
			return err
		}
	}
	return fmt.Errorf("%w: object %02X keeps failing", ErrRefused, uint32(tag))
}

func (s *Session) Poll(ctx context.Context, rate link.Rate) (dep.Found, error) {
	s.rate = rate
	found, err := s.search(ctx)
	// Some readers refuse to poll for NFC-F, and may still find the peer at 106.
	if mishap(err) || errors.Is(err, ErrRefused) && rate != link.Rate106 {
		err = link.ErrNobody
	}
	return found, err
}

func (s *Session) search(ctx context.Context) (dep.Found, error) {
	found := dep.Found{Rate: s.rate}
	if err := cmp.Or(s.manage(ctx, tagFieldOn), pause.For(ctx, pollWait)); err != nil {
		return found, err
	}
	if s.rate == link.Rate106 {
		a, err := s.run(ctx, switchProtocol, ber.Append(nil, tagProtocol, 0x00, 0x03)) // NFC-A, up to layer 3
		// Only Sony's readers report SEL_RES.
		if found.Untold = len(a.protocol) != 1; !found.Untold {
			found.SelRes = a.protocol[0]
		}
		return found, err
	}
	if _, err := s.run(ctx, switchProtocol, ber.Append(nil, tagProtocol, 0x03, 0x00)); err != nil { // NFC-F framing
		return found, err
	}
	res, err := s.Exchange(ctx, dep.PollF(), pollWait)
	if err != nil || len(res) < 17 || res[0] != 0x01 {
		return found, cmp.Or(err, dep.ErrDamaged)
	}
	found.NFCID2 = [8]byte(res[1:])
	return found, nil
}

func (s *Session) Exchange(ctx context.Context, body []byte, wait time.Duration) ([]byte, error) {
	timer := binary.LittleEndian.AppendUint32(nil, uint32(min(wait, maxWait).Microseconds()))
	a, err := s.run(ctx, exchange, ber.Append(ber.Append(nil, tagTimer, timer...), tagExchange, dep.Wrap(body, s.rate)...))
	if errors.Is(err, dep.ErrTimeout) {
		// A Target may be owed more time than one call can take. It repeats a missed answer when asked.
		err = cmp.Or(pause.For(ctx, wait-maxWait), err)
	}
	if errors.Is(err, ErrRefused) { // it may be this frame that the reader cannot take
		err = fmt.Errorf("%w: %v", dep.ErrTimeout, err) //nolint:errorlint // callers must see only the new kind
	}
	if err != nil {
		return nil, err
	}
	return dep.Unwrap(a.data, s.rate)
}

func (s *Session) SetRate(context.Context, link.Rate) error {
	return fmt.Errorf("%w: it cannot change the rate of a link", ErrRefused)
}

func (s *Session) FieldOff(ctx context.Context) error { return s.manage(ctx, tagFieldOff) }
