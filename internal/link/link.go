// Package link is the seam between NFC-SEC and the air: a carrier of whole PDUs. It also holds what
// all carriers share: taking turns, and cutting PDUs into parts within limits of size and time.
package link

import (
	"context"
	"errors"
	"time"
)

// MaxPDU is the most bytes that a link carries in one PDU.
const MaxPDU = 66000

var (
	// ErrNobody means that one attempt to find a peer found none.
	ErrNobody = errors.New("no peer in the field")
	// ErrCarriage means that protected PDUs were demanded, and the peer does not use them.
	ErrCarriage = errors.New("the peer does not use protected PDUs")
	// ErrLost means that the peer left: it released the link, or its field or its answers stopped.
	ErrLost = errors.New("the link was lost")
	// ErrStuck comes with ErrLost if the link ended while Info.Stuck was set. The peer is then
	// about to fall back to other link settings.
	ErrStuck = errors.New("one frame kept failing")
	// ErrSilent means that the link's timeout passed without a PDU from the peer.
	ErrSilent = errors.New("the peer sent nothing in time")
	// ErrTooLong means that the peer's chain grew past MaxPDU. The link is then dead.
	ErrTooLong = errors.New("the peer's PDU is longer than the limit of 66000 bytes")
)

// SmartCard is the What of a card that takes APDUs.
const SmartCard = "a contactless smart card (a bank card, a passport, or a phone acting as a card)"

// A NotPeerError means that something is in the field, but it cannot be the other end.
type NotPeerError struct {
	What string // such as "a MIFARE Classic card"
	// TryAPDUs is set if it could still be a peer in APDUs.
	TryAPDUs bool
}

func (e *NotPeerError) Error() string { return "found " + e.What + ", which is not an NFC-SEC peer" }

// An ActivationError means that the radio met another, and that no link came of it. It counts as
// ErrNobody, since the other may not have been a peer.
type ActivationError struct {
	What string
	// Cause is the radio's own error, if there was one.
	Cause error
	// AsCard is set if this end was activated as a card, and Released if that activation has ended.
	AsCard, Released bool
	// Failed is set if the activation ended before anything was exchanged.
	Failed bool
}

func (e *ActivationError) Error() string {
	if e.Cause == nil {
		return e.What
	}
	return e.What + ": " + e.Cause.Error()
}

func (e *ActivationError) Is(kind error) bool { return kind == ErrNobody }

// Retryable reports whether a failed attempt at a link is worth repeating.
func Retryable(err error) bool {
	_, notPeer := errors.AsType[*NotPeerError](err)
	return notPeer || errors.Is(err, ErrNobody) || errors.Is(err, ErrLost)
}

// A Link delivers each PDU once and in order, or fails. It serves one goroutine at a time.
type Link interface {
	// Send transmits one PDU, which must not be empty.
	Send(ctx context.Context, pdu []byte) error
	// Receive waits for the peer's next PDU. PDUs that arrived before a failure come first.
	// After ErrSilent it may be called again, to wait some more. An Initiator's link has ended,
	// though, if the timeout came in the middle of an exchange.
	Receive(ctx context.Context) ([]byte, error)
	// Await keeps the link going until a PDU is pending or d has passed. Silence is no failure.
	Await(ctx context.Context, d time.Duration) error
	// Pending reports whether a PDU has arrived that Receive would return at once.
	Pending() bool
	// PartSize is how many bytes of a PDU fill one frame.
	PartSize() int
}

// ID is an NFCID3, which names one end of a link.
type ID [10]byte

// Role tells the two ends apart. The Initiator is NFC-SEC's Sender (A), the Target its Recipient (B).
type Role string

const (
	Initiator Role = "initiator"
	Target    Role = "target"
	// AutoRole takes each role in turn until it meets a peer. No link has it.
	AutoRole Role = "auto"
)

// Peer returns the role of the other end.
func (r Role) Peer() Role {
	if r == Initiator {
		return Target
	}
	return Initiator
}
