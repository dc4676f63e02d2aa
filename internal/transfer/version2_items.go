package transfer

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/pack"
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
	folders int64 // that the receiver commits with them
}

// sendItems sends a check after each group of items, and skips a file that it cannot read.
func (v version2) sendItems(s *Sender, due []*outgoingItem) error {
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
			out.skippedAsChanged = errors.Is(err, ErrChanged)
			s.failures = append(s.failures, err)
		default:
			return err
		}
		group.count++
		group.bytes += out.Size
		group.folders += int64(out.foldersBefore)

		isLast := i == len(due)-1
		if !isLast && group.hasRoomFor(due[i+1].Size) {
			err = s.conn.write(ending, nil)
		} else {
			err = v.endGroup(s, ending, group, isLast)
			group = checkGroup{}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// endGroup sends the check. If the group will keep the receiver's disk busy, it then waits for a
// confirmation, as only a sender that waits can be told so. The last group is followed by a wait anyway.
func (version2) endGroup(s *Sender, ending recordType, group checkGroup, isLast bool) error {
	if err := s.conn.write(ending, s.conn.id.check(group.covered)); err != nil || isLast {
		return err
	}
	folderWork := group.folders * fileWork
	if folderWork+group.bytes >= pack.MaxWork {
		return s.conn.flushAs(everythingConfirmed)
	}
	s.conn.packer.AddWork(folderWork)
	return nil
}

func (g checkGroup) hasRoomFor(size int64) bool {
	return g.count < maxGroup && g.bytes+size <= maxGroupBytes
}

func (version2) sendData(s *Sender, data []byte) error { return s.conn.write(recData, data) }

// receiveItems commits items in the order of the list, each once the next check has come. So the disk
// is busy only where the sender expects it: after a check, or after done.
func (v version2) receiveItems(r *Receiver) error {
	var due []int
	for i, in := range r.items {
		if in.isDue() {
			due = append(due, i)
		}
	}
	var group checkGroup
	committed := 0
	for n, i := range due {
		verified, err := v.receiveInGroup(r, i, &group)
		if err != nil {
			return err
		}
		if isLast := n == len(due)-1; verified && !isLast {
			if err := r.commitAll(r.items[committed : i+1]); err != nil {
				return err
			}
			committed = i + 1
		}
	}
	r.setCurrent(len(r.items), 0)
	if group.count > 0 {
		return wire.Violation("the last item has no check")
	}
	if err := r.readDone(); err != nil {
		return err
	}
	return r.commitAll(r.items[committed:])
}

// receiveInGroup adds an item to the group. If a check comes with it, it verifies and empties the group.
func (v version2) receiveInGroup(r *Receiver, index int, group *checkGroup) (verified bool, err error) {
	in := r.items[index]
	r.setCurrent(index, in.Held)
	check, err := r.receiveContent(in, recData, recWant, recCopy, recEnd, recSkip)
	if err != nil {
		return false, err
	}
	group.count++
	if !in.Skipped {
		group.covered = append(group.covered, item.Prefix{Index: index, Digest: in.Digest})
	}
	if len(check) == 0 {
		if group.count == maxGroup {
			return false, wire.Violation("too many items came without a check")
		}
		return false, nil
	}
	if err := v.verifyGroup(r, group.covered, check); err != nil {
		return false, err
	}
	*group = checkGroup{}
	return true, nil
}

func (r *Receiver) commitAll(items []*incomingItem) error {
	for _, in := range items {
		if err := r.commit(in); err != nil {
			return err
		}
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
	// Without the digest of one item, the check says nothing of the others either.
	if slices.ContainsFunc(covered, func(p item.Prefix) bool { return r.items[p.Index].copyChanged }) {
		for _, prefix := range covered {
			r.items[prefix.Index].unverified = true
		}
		return nil
	}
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
