// Package transparent runs NFC-DEP in the transparent session of PC/SC part 3, which the ACR1252U,
// the ACR1552U and Sony's RC-S300 offer.
//
// The session cannot listen, so there is no Target. No command that chooses 424 is known.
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

// The statuses in the object tagOutcome.
const (
	statusOK            = 0x9000
	statusNoInformation = 0x6300
	statusReaderSilent  = 0x6400
	statusCardSilent    = 0x6401
)

// frameErrors are the bits of tagErrors for CRC, collision, parity and framing.
const frameErrors = 0x0f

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
type answer struct {
	data, protocol []byte
	outcome        []byte // the number of the object that failed, and its status
	frameStatus    []byte
}

// parse reads a reply, and turns the outcome that it reports into an error.
func parse(reply []byte) (answer, error) {
	var a answer
	objects, ok := bytes.CutSuffix(reply, []byte{0x90, 0x00})
	if !ok {
		return a, errGarbled
	}
	rest := cryptobyte.String(objects)
	for !rest.Empty() {
		tag, value, ok := ber.Read(&rest)
		if !ok {
			return a, errGarbled
		}
		switch tag {
		case tagOutcome:
			a.outcome = value
		case tagErrors:
			a.frameStatus = value
		case tagData:
			a.data = value
		case tagProtocol:
			a.protocol = value
		}
	}
	return a, a.err()
}

func (a answer) err() error {
	if len(a.outcome) != 3 {
		return errGarbled
	}
	if len(a.frameStatus) > 0 && a.frameStatus[0]&frameErrors != 0 {
		return dep.ErrDamaged
	}
	switch status := binary.BigEndian.Uint16(a.outcome[1:]); status {
	case statusOK:
		return nil
	case statusCardSilent, statusNoInformation:
		return dep.ErrTimeout
	case statusReaderSilent:
		return errGarbled
	default:
		return fmt.Errorf("%w: object %d has status %04X", ErrRefused, a.outcome[0], status)
	}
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
	opts.FrameSize = min(cmp.Or(opts.FrameSize, maxLR), maxLR)
	opts.MaxRate = min(cmp.Or(opts.MaxRate, link.Rate212), link.Rate212)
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
	s.faults++
	if s.faults >= maxFaults {
		return a, fmt.Errorf("%w: %w", pcsc.ErrHung, err)
	}
	return a, dep.ErrTimeout
}

// isAirFault reports whether a frame was lost or damaged, so that the next may cross.
func isAirFault(err error) bool {
	return errors.Is(err, dep.ErrTimeout) || errors.Is(err, dep.ErrDamaged)
}

func (s *Session) manage(ctx context.Context, tag ber.Tag) error {
	for range maxFaults {
		_, err := s.run(ctx, manage, ber.Append(nil, tag))
		if !isAirFault(err) {
			return err
		}
	}
	return fmt.Errorf("%w: object %02X keeps failing", ErrRefused, uint32(tag))
}

func (s *Session) Poll(ctx context.Context, rate link.Rate) (dep.Found, error) {
	s.rate = rate
	found, err := s.search(ctx)
	// Some readers refuse to poll for NFC-F, and may still find the peer at 106.
	refusesNFCF := errors.Is(err, ErrRefused) && rate != link.Rate106
	if isAirFault(err) || refusesNFCF {
		err = link.ErrNobody
	}
	return found, err
}

func (s *Session) search(ctx context.Context) (dep.Found, error) {
	onErr := s.manage(ctx, tagFieldOn)
	pauseErr := pause.For(ctx, pollWait)
	if err := cmp.Or(onErr, pauseErr); err != nil {
		return dep.Found{Rate: s.rate}, err
	}
	if s.rate == link.Rate106 {
		return s.searchNFCA(ctx)
	}
	return s.searchNFCF(ctx)
}

func (s *Session) searchNFCA(ctx context.Context) (dep.Found, error) {
	a, err := s.run(ctx, switchProtocol, ber.Append(nil, tagProtocol, 0x00, 0x03)) // NFC-A, up to layer 3
	if len(a.protocol) != 1 {                                                      // only Sony's readers report SEL_RES
		return dep.Found{Rate: s.rate, Untold: true}, err
	}
	return dep.Found{Rate: s.rate, SelRes: a.protocol[0]}, err
}

func (s *Session) searchNFCF(ctx context.Context) (dep.Found, error) {
	const responseCode, leastSize = 0x01, 17 // of SENSF_RES
	found := dep.Found{Rate: s.rate}
	if _, err := s.run(ctx, switchProtocol, ber.Append(nil, tagProtocol, 0x03, 0x00)); err != nil { // NFC-F framing
		return found, err
	}
	res, err := s.Exchange(ctx, dep.PollF(), pollWait)
	if err != nil {
		return found, err
	}
	if len(res) < leastSize || res[0] != responseCode {
		return found, dep.ErrDamaged
	}
	found.NFCID2 = [8]byte(res[1:])
	return found, nil
}

func (s *Session) Exchange(ctx context.Context, body []byte, wait time.Duration) ([]byte, error) {
	timer := binary.LittleEndian.AppendUint32(nil, uint32(min(wait, maxWait).Microseconds()))
	objects := ber.Append(nil, tagTimer, timer...)
	objects = ber.Append(objects, tagExchange, dep.Wrap(body, s.rate)...)
	a, err := s.run(ctx, exchange, objects)
	if errors.Is(err, dep.ErrTimeout) {
		// A Target may have the right to more time than one call can take. It repeats a missed answer when asked.
		if err := pause.For(ctx, wait-maxWait); err != nil {
			return nil, err
		}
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
