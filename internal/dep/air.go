// Package dep is NFC-DEP (NFCIP-1) in passive mode, as Initiator and as Target: frames in,
// a link.Link out.
//
// Drivers deal in bodies, which begin with D4 or D5. Wrap and Unwrap add and remove F0 and LEN.
package dep

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/link"
)

var (
	// ErrTimeout means that a frame went unanswered.
	ErrTimeout = errors.New("no answer to a frame")
	// ErrDamaged means that a frame arrived with a CRC, parity or framing error.
	ErrDamaged = errors.New("damaged frame")
)

// Found is a Target's answer to discovery.
type Found struct {
	Rate    link.Rate
	SensRes [2]byte // at 106, in either order, as readers differ; zero if the reader does not tell
	SelRes  byte    // at 106
	NFCID2  [8]byte // at 212 and 424
	// Untold is set if the reader does not report SEL_RES. Only ATR_REQ then shows what the device is.
	Untold bool
}

// The bits of SEL_RES that tell what a device is.
const (
	selResMIFARE = 0x08
	selResISODEP = 0x20
	selResNFCDEP = 0x40
)

// nfcid2Prefix begins the NFCID2 of a device that offers NFC-DEP.
const nfcid2Prefix = "\x01\xfe"

// Check returns a *NotPeerError unless the device offers NFC-DEP.
func (f Found) Check() error {
	if f.Rate != link.Rate106 {
		if bytes.HasPrefix(f.NFCID2[:], []byte(nfcid2Prefix)) {
			return nil
		}
		return &link.NotPeerError{What: "a FeliCa card or Type 3 tag"}
	}
	isTopaz := f.SensRes == [2]byte{0x00, 0x0c} || f.SensRes == [2]byte{0x0c, 0x00}
	switch {
	case f.Untold, f.SelRes&selResNFCDEP != 0:
		return nil
	case f.SelRes&selResISODEP != 0:
		return &link.NotPeerError{What: link.SmartCard, TryAPDUs: true}
	case f.SelRes&selResMIFARE != 0:
		return &link.NotPeerError{What: "a MIFARE Classic card"}
	case isTopaz:
		return &link.NotPeerError{What: "a Type 1 tag (Topaz)"}
	case f.SelRes == 0:
		return &link.NotPeerError{What: "a Type 2 tag (NTAG or MIFARE Ultralight)"}
	default:
		return &link.NotPeerError{What: "an NFC-A tag"}
	}
}

// A Poller is a radio on which the host runs the Initiator's side.
type Poller interface {
	// Poll switches the field on and looks once for a device at rate, which the radio then keeps.
	// It returns whatever answered, or ErrNobody.
	Poll(ctx context.Context, rate link.Rate) (Found, error)
	// Exchange sends a body and waits for the answer. It fails with ErrTimeout or ErrDamaged,
	// which DEP recovers from; any other error ends the link.
	Exchange(ctx context.Context, body []byte, wait time.Duration) ([]byte, error)
	// SetRate changes the rate and framing after PSL.
	SetRate(ctx context.Context, rate link.Rate) error
	// FieldOff resets whatever is in the field.
	FieldOff(ctx context.Context) error
}

// A Lingerer is a Poller whose air can deliver a frame late or twice, as a network can.
type Lingerer interface {
	// Linger waits for another answer without sending. It fails like Exchange.
	Linger(ctx context.Context, wait time.Duration) ([]byte, error)
}

// A Listener is a radio on which the host runs the Target's side.
type Listener interface {
	// Listen answers discovery, with nfcid2 at 212 and 424, and returns the first ATR_REQ body and
	// its rate, which should not exceed limit. It may give up with ErrNobody at any time.
	Listen(ctx context.Context, nfcid2 [8]byte, limit link.Rate) (atrReq []byte, rate link.Rate, err error)
	// Answer sends a body. If next is not zero the body is PSL_RES, and the radio changes to that rate.
	Answer(ctx context.Context, body []byte, next link.Rate) error
	// Hear waits for the next body. After ErrDamaged or ErrTimeout it is called again.
	// It fails with link.ErrLost when the field goes off.
	Hear(ctx context.Context) ([]byte, error)
}

const startByte = 0xf0

// Wrap puts LEN before a body, and at 106 the start byte before that.
func Wrap(body []byte, rate link.Rate) []byte {
	frame := make([]byte, 0, len(body)+2)
	if rate == link.Rate106 {
		frame = append(frame, startByte)
	}
	frame = append(frame, byte(len(body)+1))
	return append(frame, body...)
}

// Unwrap is the inverse of Wrap. It fails with ErrDamaged.
func Unwrap(frame []byte, rate link.Rate) ([]byte, error) {
	if rate == link.Rate106 {
		if len(frame) == 0 || frame[0] != startByte {
			return nil, fmt.Errorf("%w: no start byte", ErrDamaged)
		}
		frame = frame[1:]
	}
	if len(frame) < 3 || int(frame[0]) != len(frame) {
		return nil, fmt.Errorf("%w: LEN does not match its %d bytes", ErrDamaged, len(frame))
	}
	return frame[1:], nil
}

// PollF returns the body that looks for any device at 212 or 424, in one time slot.
func PollF() []byte { return []byte{0x00, 0xff, 0xff, 0, 0} }

// IsPollF reports whether a body is such a poll, whatever its request code and time slots.
func IsPollF(body []byte) bool { return len(body) == 5 && bytes.HasPrefix(body, PollF()[:3]) }
