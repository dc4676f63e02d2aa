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
	ChipQuirks
	// Slow is the time for each command. Each byte in and out then takes byteTime too.
	Slow time.Duration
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

// ChipQuirks are those of a PN532, in a reader or on a board.
type ChipQuirks struct {
	// EarlyFrames makes a raw Target miss any frame that outgrows its FIFO before the host reads.
	EarlyFrames bool
	// ClearsSync makes a listen that is not for NFC-DEP alone leave the start byte to the host, and
	// SetsSync makes an ATR_REQ leave it to the chip, whatever the host wrote.
	ClearsSync, SetsSync bool
	// Ignores has the listens in which the chip answers nobody.
	Ignores Listens
	// ReleasedOnce makes a reader release a card with a new UID before the first APDU.
	ReleasedOnce bool
	// CardStatus ends every activation as a card, and CombinedStatus every one in a combined listen.
	CardStatus, CombinedStatus byte
	// NAD puts a node address before the peer's data, with a bit of the status to say so.
	NAD bool
}

// Listens is a set of kinds of listen.
type Listens int

const (
	CombinedListen Listens = 1 << iota // for NFC-DEP and as a card at once
	DEPListen
	CardListen
)

var listenNames = map[string]Listens{"combined": CombinedListen, "dep": DEPListen, "card": CardListen}

const (
	byteTime = 87 * time.Microsecond
	// StaleSeqSize is the longest command that fits one USB packet with its CCID header.
	StaleSeqSize = 54
)

// QuirkNames lists what ParseQuirks takes.
const QuirkNames = "slow=TIME, early-frames, plain-lengths, refused-poll[=STATUS], stale-seq, no-timeout, lag, ccid-failure[=N], shared-lock, " +
	"clears-sync, sets-sync, ignores=combined|dep|card, released-once, card-status[=STATUS], combined-status[=STATUS], nad"

// ParseQuirks reads names that are joined by colons.
func ParseQuirks(list string) (q Quirks, err error) {
	switches := map[string]*bool{
		"early-frames": &q.EarlyFrames, "plain-lengths": &q.PlainLengths, "stale-seq": &q.StaleSeq,
		"no-timeout": &q.NoTimeout, "lag": &q.Lag, "shared-lock": &q.SharedLock,
		"clears-sync": &q.ClearsSync, "sets-sync": &q.SetsSync, "released-once": &q.ReleasedOnce, "nad": &q.NAD,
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
		case name == "ignores" && listenNames[value] != 0:
			q.Ignores |= listenNames[value]
		case name == "card-status":
			q.CardStatus, err = parseChipStatus(value)
		case name == "combined-status":
			q.CombinedStatus, err = parseChipStatus(value)
		default:
			return q, fmt.Errorf("there is no quirk %q; the quirks are %s", quirk, QuirkNames)
		}
		if err != nil {
			return q, fmt.Errorf("the quirk %q has a bad value: %w", quirk, err)
		}
	}
	return q, nil
}

func parseChipStatus(value string) (byte, error) {
	const errorBits = 6
	status, err := strconv.ParseUint(cmp.Or(value, "13"), 16, errorBits)
	return byte(status), err
}

// transferTime is how long a reader takes over these bytes.
func (q Quirks) transferTime(b []byte) time.Duration {
	if q.Slow == 0 {
		return 0
	}
	return time.Duration(len(b)) * byteTime
}
