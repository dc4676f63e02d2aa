package sim

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Quirks are ways in which real readers are reported, or feared, to differ from their manuals.
type Quirks struct {
	// Slow is the time for each command. Each byte in and out then takes byteTime too.
	Slow time.Duration
	// EarlyFrames makes a raw Target miss any frame that outgrows its FIFO before the host reads.
	EarlyFrames bool
	// PlainLengths makes the objects 95 and 97 have a length of one plain byte, and not BER's.
	PlainLengths bool
	// RefusedPoll is the status that an NFC-F poll gets.
	RefusedPoll int
	// StaleSeq makes a command over StaleSeqSize come back with the CCID sequence number before.
	StaleSeq bool
	// NoTimeout makes the reader refuse a limit on its chip, so that listening blocks.
	NoTimeout bool
	// Lag makes every reply come one command late.
	Lag bool
	// CCIDFailure is the number of the one command that fails at CCID level.
	CCIDFailure int
	// SharedLock makes a command block those of all other readers with this quirk, as on one Mac.
	SharedLock bool
}

const (
	byteTime = 87 * time.Microsecond
	// StaleSeqSize is the longest command that fits one USB packet with its CCID header.
	StaleSeqSize = 54
)

// QuirkNames lists what ParseQuirks takes.
const QuirkNames = "slow=TIME, early-frames, plain-lengths, refused-poll[=STATUS], stale-seq, no-timeout, lag, ccid-failure[=N], shared-lock"

// ParseQuirks reads names that are joined by colons.
func ParseQuirks(list string) (q Quirks, err error) {
	switches := map[string]*bool{
		"early-frames": &q.EarlyFrames, "plain-lengths": &q.PlainLengths, "stale-seq": &q.StaleSeq,
		"no-timeout": &q.NoTimeout, "lag": &q.Lag, "shared-lock": &q.SharedLock,
	}
	for quirk := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ':' }) {
		name, value, _ := strings.Cut(quirk, "=")
		switch {
		case switches[quirk] != nil:
			*switches[quirk] = true
		case name == "slow":
			q.Slow, err = time.ParseDuration(value)
		case name == "ccid-failure":
			q.CCIDFailure, err = strconv.Atoi(cmp.Or(value, "60"))
		case name == "refused-poll":
			var status uint64
			status, err = strconv.ParseUint(cmp.Or(value, "6A80"), 16, 16)
			q.RefusedPoll = int(status)
		default:
			return q, fmt.Errorf("there is no quirk %q; the quirks are %s", quirk, QuirkNames)
		}
		if err != nil {
			return q, fmt.Errorf("the quirk %q has a bad value: %w", quirk, err)
		}
	}
	return q, nil
}

// transferTime is how long a reader takes over these bytes.
func (q Quirks) transferTime(b []byte) time.Duration {
	if q.Slow == 0 {
		return 0
	}
	return time.Duration(len(b)) * byteTime
}
