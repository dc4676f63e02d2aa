package transfer

import (
	"bytes"
	"crypto/sha256"
	"fmt"

	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/wire"
)

// One check covers a group of items: at most maxGroup, and beyond the first at most maxGroupBytes.
const (
	maxGroup      = 64
	maxGroupBytes = 64 << 10
	checkSize     = 16
)

// check stands for the digests of several items, at the price of half of one.
func (id duplexID) check(group []item.Prefix) []byte {
	h := sha256.New()
	h.Write(id[:])
	for _, prefix := range group {
		h.Write(prefix.Digest[:])
	}
	return h.Sum(nil)[:checkSize]
}

// A checkGroup is the items that have ended since the last check.
type checkGroup struct {
	covered []item.Prefix // all but those that were skipped
	count   int
	bytes   int64
}

// sendItems sends a check after each group of items, and skips a file that it cannot read.
func (version2) sendItems(s *Sender, due []*outgoingItem) error {
	var group checkGroup
	for i, out := range due {
		ending := recEnd
		err := s.sendContent(out)
		switch {
		case err == nil:
			group.covered = append(group.covered, item.Prefix{Digest: out.Digest})
		case out.unreadable(err):
			ending = recSkip
			out.skipped = true
			s.failures = append(s.failures, err)
		default:
			return err
		}
		group.count++
		group.bytes += out.Size

		var check []byte
		isLast := i == len(due)-1
		if isLast || !group.hasRoomFor(due[i+1].Size) {
			check = s.conn.id.check(group.covered)
			group = checkGroup{}
		}
		if err := s.conn.write(ending, check); err != nil {
			return err
		}
	}
	return nil
}

func (g checkGroup) hasRoomFor(size int64) bool {
	return g.count < maxGroup && g.bytes+size <= maxGroupBytes
}

func (version2) sendData(s *Sender, data []byte) error { return s.conn.write(recData, data) }

// receiveItems commits items in the order of the list, each once the check that covers it has come.
func (v version2) receiveItems(r *Receiver) error {
	var group checkGroup
	committed := 0
	for i, in := range r.items {
		r.setCurrent(i, in.Held)
		if in.isDue() {
			check, err := r.receiveContent(in, recData, recWant, recCopy, recEnd, recSkip)
			if err != nil {
				return err
			}
			group.count++
			if !in.Skipped {
				group.covered = append(group.covered, item.Prefix{Index: i, Digest: in.Digest})
			}
			if len(check) > 0 {
				if err := v.verifyGroup(r, group.covered, check); err != nil {
					return err
				}
				group = checkGroup{}
			}
		}
		if group.count == maxGroup {
			return wire.Violation("too many items came without a check")
		}
		if group.count > 0 {
			continue // this item waits for the group's check
		}
		for _, verified := range r.items[committed : i+1] {
			if err := r.commit(verified); err != nil {
				return err
			}
		}
		committed = i + 1
	}
	r.setCurrent(len(r.items), 0)
	if group.count > 0 {
		return wire.Violation("the last item has no check")
	}
	return nil
}

// isDue reports whether the sender will send records for an item.
func (in *incomingItem) isDue() bool {
	partialIsWhole := in.Held > 0 && in.Held >= in.Size
	return in.Kind != Folder && !in.AlreadyStored && !partialIsWhole
}

// verifyGroup discards every item that a check covers if that check is wrong.
func (version2) verifyGroup(r *Receiver, covered []item.Prefix, check []byte) error {
	if bytes.Equal(check, r.conn.id.check(covered)) {
		return nil
	}
	if len(covered) == 0 {
		return wire.Violation("a check covers nothing")
	}
	var lastErr error
	for _, prefix := range covered {
		lastErr = r.discardMismatch(r.items[prefix.Index])
	}
	if len(covered) > 1 {
		return fmt.Errorf("%w, or one of the %d files before it has", lastErr, len(covered)-1)
	}
	return lastErr
}
