package transfer

import (
	"context"
	"errors"
	"slices"

	"nfcsec/internal/transfer/item"
)

// maxRestarts is how often a Sender offers anew because files have been rewritten. After that it skips
// them, so that a file that never rests cannot hold up the others.
const maxRestarts = 3

// restartsForChanges reports whether to give up the paused duplex, as it cannot bring a file that a new
// one could. The receiver has had all items before the one at index current.
func (s *Sender) restartsForChanges(ctx context.Context, current int) bool {
	if s.final || s.restarts == maxRestarts {
		return false
	}
	current = min(current, len(s.items))
	if !slices.ContainsFunc(s.items[current:], func(out *outgoingItem) bool { return out.rewritten(ctx) }) {
		return false
	}
	s.restarts++
	for i, out := range s.items {
		if i < current && out.readWhole {
			out.delivered = true
		}
		out.readWhole = false // noteDelivered need not guess
	}
	return true
}

// refreshWithinLimit is refresh, unless the file's new version would make the receiver refuse the whole
// offer. The file is then offered as it was, and skipped in its turn. It counts as admitOffer does.
func (s *Sender) refreshWithinLimit(src *sourceItem) error {
	before := *src
	if err := src.refresh(s.conn.ctx); err != nil {
		return err
	}
	growth := max(src.Size-src.largestOffered, 0)
	fits := growth == 0 || item.CheckSize(s.offeredBytes+growth, s.maxSize) == nil
	if !fits && before.offered {
		*src = before
		src.tooLarge = true
		return nil
	}
	src.tooLarge = false
	src.largestOffered += growth
	s.offeredBytes += growth
	return nil
}

// rewritten reports whether a file that is yet to be read has another content than was offered.
func (out *outgoingItem) rewritten(ctx context.Context) bool {
	if out.Kind != File || out.delivered || out.readWhole {
		return false
	}
	if out.tooLarge {
		return false // a new offer could not have it either
	}
	if out.skipped {
		return out.skippedAsChanged
	}
	if out.file != nil { // which can be read to its end even if it has been renamed or removed
		return errors.Is(out.checkFile(ctx, out.file, maxRehashed), ErrChanged)
	}
	return errors.Is(out.checkPath(ctx), ErrChanged)
}

// noteDelivered marks the files whose last bytes have gone out on the duplex that is being replaced.
func (s *Sender) noteDelivered() {
	for _, out := range s.items {
		if out.readWhole && s.done >= out.doneAt {
			out.delivered = true
		}
	}
}

// noteRoundDelivered is noteDelivered for a receiver that has answered done, and so has had every byte.
func (s *Sender) noteRoundDelivered() {
	for _, out := range s.items {
		if out.readWhole {
			out.delivered = true
		}
	}
}
