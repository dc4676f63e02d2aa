package transfer

import (
	"io"
	"io/fs"
	"slices"
	"time"

	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/wire"
)

// version2 is a framing whose duplex goes on from one session to the next. The sender's records are
// packed, one check covers a group of items, and only the changes of an older copy travel.
//
// This file has its formats. Its steps are in the files whose names begin the same.
type version2 struct{}

func (version2) comparesFingerprints() bool { return false }

func (version2) provesPrefixes() bool { return true }

func (version2) hasBusyENCs() bool { return false }

func (version2) limitsSums() bool { return false }

func (version2) hasSecondRound() bool { return false }

func (version2) tellsOmissions() bool { return false }

func (version2) tellsMaxSize() bool { return false }

// The first byte of an ENC says what it holds.
const (
	encData = iota
	encDataToConfirm
	encConfirmation
	encBusy // from version 3
)

// window is how much an end sends before it asks whether that has arrived.
const window = 32 << 10

func (version2) resumable() bool { return true }

func (version2) encOverhead(d *duplex) int { return len(d.unsentHeader) + 1 }

func (v version2) sendENC(d *duplex, data []byte, mode flushMode) error {
	needsConfirmation := d.sent >= window || mode == everythingConfirmed
	if !needsConfirmation {
		return v.sendAfterHeader(d, []byte{encData}, data)
	}
	if err := v.sendAfterHeader(d, []byte{encDataToConfirm}, data); err != nil {
		return err
	}
	answer, err := d.nextENC()
	if err != nil {
		return err
	}
	if len(answer) != 1 || answer[0] != encConfirmation {
		return wire.ErrOutOfTurn
	}
	d.confirm(d.sent)
	return nil
}

// sendAfterHeader sends one ENC, which begins with the resume header if that has not gone yet.
func (version2) sendAfterHeader(d *duplex, kind, data []byte) error {
	enc := slices.Concat(d.unsentHeader, kind, data)
	d.unsentHeader = nil
	return d.peer.Send(d.ctx, enc)
}

func (v version2) receiveENC(d *duplex) error {
	if len(d.unsentHeader) > 0 {
		// The sender has resumed in the receiver's turn, so its header travels alone.
		return v.sendAfterHeader(d, nil, nil)
	}
	enc := d.afterHeader
	d.afterHeader = nil
	if len(enc) == 0 {
		var err error
		enc, err = d.nextENC()
		if err != nil {
			return err
		}
	}
	if len(enc) < 2 || enc[0] > encDataToConfirm {
		return wire.Violation("a message is empty, or of an unknown kind")
	}
	d.owesConfirmation = enc[0] == encDataToConfirm
	if d.owesConfirmation && d.sendsBusy {
		d.startBusy() // the sender waits until this data has been dealt with
	} else {
		d.confirmIfOwed()
	}
	d.deliver(enc[1:])
	return nil
}

func (version2) countProgress(d *duplex) { d.countPosition() }

func (version2) appendRecordLength(b []byte, n int) []byte { return wire.AppendNumbers(b, int64(n)) }

func (version2) readRecordLength(r io.Reader) (int64, error) { return wire.ReadLength(r) }

// Times travel as seconds from the start of the year 1, so that those before 1970 need no sign.
const (
	year1970       = 62135596800
	maxSeconds     = 1 << 39
	maxNanoseconds = 1e9 - 1
)

func (version2) carriesTimes() bool { return true }

func (version2) marshalItem(it Item, withTime bool) []byte {
	modeAndKind := int64(it.Mode)<<2 | int64(it.Kind)
	b := wire.AppendNumbers(nil, modeAndKind, it.Size)
	if withTime {
		seconds := min(max(it.Modified.Unix()+year1970, 0), maxSeconds)
		b = wire.AppendNumbers(b, seconds, int64(it.Modified.Nanosecond()))
	}
	return append(b, it.Name...)
}

func (version2) parseItem(payload []byte, withTime bool) (Item, error) {
	const maxModeAndKind = int64(fs.ModePerm)<<2 | 3
	f := wire.NewFields(payload)
	modeAndKind := f.Number(maxModeAndKind)
	it := Item{Kind: Kind(modeAndKind & 3), Mode: fs.FileMode(modeAndKind >> 2)}
	it.Size = f.Number(item.MaxItemSize)
	if withTime {
		seconds := f.Number(maxSeconds)
		nanoseconds := f.Number(maxNanoseconds)
		it.Modified = time.Unix(seconds-year1970, nanoseconds)
		if it.Modified.IsZero() {
			it.Modified = it.Modified.Add(1) // zero would mean that no time came
		}
	}
	return parseItemName(it, f)
}
