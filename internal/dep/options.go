package dep

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"io"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/trace"
)

// Carriage is the kind of DEP PDU that holds NFC-SEC PDUs.
type Carriage string

const (
	Auto        Carriage = "auto" // protected when both ends announce NFC-SEC, else information
	Protected   Carriage = "protected"
	Information Carriage = "information"
)

// Options tune one activation. The zero value of each field is a working default.
type Options struct {
	MaxRate  Rate
	Carriage Carriage
	// LR is the longest body to send or accept: 64, 128, 192 or 254.
	LR int
	// WT is the waiting time that a Target announces, 1 to 14; see RWT.
	WT int
	// PSL makes an Initiator look for its Target at 106 first, and then change to MaxRate.
	// Without it, the Initiator looks at MaxRate first and stays where it finds the Target.
	PSL bool
	// Timeout is how long a peer may go without sending data; zero is for ever.
	Timeout time.Duration
	Rand    io.Reader
	Tap     trace.Tap
}

func (o Options) withDefaults() Options {
	o.MaxRate = cmp.Or(o.MaxRate, Rate424)
	o.Carriage = cmp.Or(o.Carriage, Auto)
	o.LR = cmp.Or(o.LR, 254)
	o.WT = cmp.Or(o.WT, 8)
	return o
}

// NewID draws an NFCID3.
func (o Options) NewID() (link.ID, error) {
	var id link.ID
	if _, err := io.ReadFull(cmp.Or(o.Rand, rand.Reader), id[:]); err != nil {
		return id, fmt.Errorf("drawing an NFCID3: %w", err)
	}
	return id, nil
}

// RWT is the response waiting time that a WT stands for: 4096/fc times 2^WT.
func RWT(wt int) time.Duration {
	return time.Second * 4096 << min(wt, 14) / 13_560_000
}

// Info describes an active link.
type Info struct {
	Role        link.Role
	Local, Peer ATR
	FoundAt     Rate // the rate of discovery: NFC-A at 106, NFC-F above
	Rate        Rate
	// Carriage is Protected or Information. A Target knows it once it has been addressed.
	Carriage Carriage
	// Retransmissions counts the frames that were spent on recovery.
	Retransmissions int
}
