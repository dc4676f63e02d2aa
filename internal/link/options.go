package link

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"io"
	"time"

	"nfcsec/internal/trace"
)

// Rate is a bit rate in kbit/s.
type Rate int

const (
	Rate106 Rate = 106
	Rate212 Rate = 212
	Rate424 Rate = 424
)

// Code is the rate as frames and chip registers encode it: 0, 1 or 2.
func (r Rate) Code() byte { return byte(r / Rate212) }

// RateOf is the inverse of Code.
func RateOf(code byte) (Rate, bool) {
	return Rate106 << (code & 3), code <= 2
}

// Carriage is the kind of frame that holds NFC-SEC PDUs.
type Carriage string

const (
	Auto        Carriage = "auto" // protected when both ends announce NFC-SEC, else information
	Protected   Carriage = "protected"
	Information Carriage = "information"
	APDUs       Carriage = "apdu" // follows from the apdu route; no setting selects it
)

// Options tune one attempt at a link. The zero value of each field is a working default.
type Options struct {
	MaxRate  Rate
	Carriage Carriage
	// FrameSize is the longest frame to send or accept: 64, 128, 192 or 254.
	FrameSize int
	// StartSlow makes an Initiator look for its Target at 106 first, and then change to MaxRate.
	// Without it, the Initiator looks at MaxRate first and stays where it finds the Target.
	StartSlow bool
	// AnyCarrier lets an end that was asked for NFC-DEP link in APDUs with a peer that has only those.
	AnyCarrier bool
	// ListenUntil, if set, is when a Target gives up with ErrNobody. A reader that cannot stop takes longer.
	ListenUntil time.Time
	// ActivatedBy is like ListenUntil, but no longer counts once a reader has activated the Target.
	ActivatedBy time.Time
	// Timeout is how long a peer may go without sending data; zero is for ever.
	Timeout time.Duration
	Rand    io.Reader
	Tap     trace.Tap
}

// WithDefaults fills in the zero fields.
func (o Options) WithDefaults() Options {
	o.MaxRate = cmp.Or(o.MaxRate, Rate424)
	o.Carriage = cmp.Or(o.Carriage, Auto)
	o.FrameSize = cmp.Or(o.FrameSize, 254)
	return o
}

// NewID draws this end's ID for a link.
func (o Options) NewID() (ID, error) {
	var id ID
	random := cmp.Or(o.Rand, rand.Reader)
	if _, err := io.ReadFull(random, id[:]); err != nil {
		return id, fmt.Errorf("drawing an NFCID3: %w", err)
	}
	return id, nil
}
