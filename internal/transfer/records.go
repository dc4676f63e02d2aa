package transfer

import (
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"io/fs"
	"math"
	"slices"
	"time"
)

const (
	flagResumable = 0x01 // in accept

	maxNumber = math.MaxInt64
	// maxItemSize keeps the sum of all sizes from overflowing.
	maxItemSize = maxNumber / MaxItems

	// One check covers a group of items: at most maxGroup, and beyond the first at most groupSize bytes.
	maxGroup  = 64
	groupSize = 64 << 10
	checkSize = 16
)

func flagIf(set bool, flag byte) byte {
	if set {
		return flag
	}
	return 0
}

func appendNumbers(b []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		b = binary.AppendUvarint(b, uint64(n))
	}
	return b
}

// fields reads a payload. Past a fault it yields zeros, and end reports the fault.
type fields struct {
	rest []byte
	bad  bool
}

func (f *fields) fail() { f.rest, f.bad = nil, true }

func (f *fields) number(limit int64) int64 {
	n, size := binary.Uvarint(f.rest)
	if size <= 0 || limit < 0 || n > uint64(limit) {
		f.fail()
		return 0
	}
	f.rest = f.rest[size:]
	return int64(n)
}

func (f *fields) bytes(n int) (b []byte) {
	if len(f.rest) < n {
		f.fail()
		return make([]byte, n)
	}
	b, f.rest = f.rest[:n], f.rest[n:]
	return b
}

func (f *fields) end(what string) error {
	if f.bad || len(f.rest) > 0 {
		return violation(what + " is invalid")
	}
	return nil
}

// Times travel as seconds from the start of the year 1, so that those before 1970 need no sign.
const (
	year1970 = 62135596800
	maxTime  = 1 << 39
)

func (it Item) marshal(withTime bool) []byte {
	b := appendNumbers(nil, int64(it.Mode)<<2|int64(it.Kind), it.Size)
	if withTime {
		b = appendNumbers(b, min(max(it.Modified.Unix()+year1970, 0), maxTime), int64(it.Modified.Nanosecond()))
	}
	return append(b, it.Name...)
}

func parseItem(payload []byte, withTime bool) (Item, error) {
	f := fields{rest: payload}
	kind := f.number(int64(fs.ModePerm)<<2 | 3)
	it := Item{Kind: Kind(kind & 3), Mode: fs.FileMode(kind >> 2), Size: f.number(maxItemSize)}
	if withTime {
		it.Modified = time.Unix(f.number(maxTime)-year1970, f.number(1e9-1))
	}
	return it.endingIn(&f)
}

// endingIn gives an item the rest of its record as its name.
func (it Item) endingIn(f *fields) (Item, error) {
	if it.named() {
		it.Name = string(f.bytes(len(f.rest)))
	}
	if it.Kind > Text || it.Size < 0 || it.Size > maxItemSize || (it.Kind == Folder || it.Kind == Stream) && it.Size != 0 {
		f.fail()
	}
	return it, f.end("an item")
}

// holding is the start of a file in the list, or all of it.
type holding struct {
	index  int
	size   int64
	digest Digest
}

// marshalHoldings leaves out the digests. It writes runs: how many items to pass over, how many are
// held, and how many bytes the last of those lacks. Folders do not end a run.
func (m *manifest) marshalHoldings(held []holding) (b []byte) {
	lacks := func(h holding) int64 { return m.items[h.index].Size - h.size }
	isFile := func(it *Item) bool { return it.Kind == File }
	for next := 0; len(held) > 0; {
		first, n := held[0].index, 1
		for n < len(held) && lacks(held[n-1]) == 0 && !slices.ContainsFunc(m.items[held[n-1].index+1:held[n].index], isFile) {
			n++
		}
		last := held[n-1]
		b = appendNumbers(b, int64(first-next), int64(last.index+1-first), lacks(last))
		next, held = last.index+1, held[n:]
	}
	return b
}

func (m *manifest) parseHoldings(payload []byte) (held []holding, err error) {
	f := fields{rest: payload}
	for next := 0; len(f.rest) > 0; {
		first := next + int(f.number(int64(len(m.items)-next)))
		next = first + int(f.number(int64(len(m.items)-first)))
		if next == first || m.items[next-1].Kind != File {
			return nil, violation("it claims to hold what was not offered")
		}
		for i := first; i < next; i++ {
			if m.items[i].Kind == File {
				held = append(held, holding{index: i, size: m.items[i].Size})
			}
		}
		held[len(held)-1].size -= f.number(m.items[next-1].Size)
	}
	return held, f.end("what it claims to hold")
}

// check stands for the digests of several items, at the price of half of one.
func (id lineID) check(held []holding) []byte {
	h := sha256.New()
	h.Write(id[:])
	for i := range held {
		h.Write(held[i].digest[:])
	}
	return h.Sum(nil)[:checkSize]
}

func digestOf(h hash.Hash) Digest { return Digest(h.Sum(nil)) }
