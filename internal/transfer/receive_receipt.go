package transfer

import (
	"errors"
	"slices"

	"nfcsec/internal/link"
	"nfcsec/internal/sec"
	"nfcsec/internal/transfer/item"
)

// reportCompleted tells the Observer of a whole transfer, unless that came again only for its receipt.
func (r *Receiver) reportCompleted() error {
	if r.someSkipped() || len(r.Unfinished()) > 0 {
		return nil
	}
	cameAgain := r.transfer.completed != nil
	isAnotherTransfer := r.to.Listening && slices.ContainsFunc(r.items, r.isNews)
	input, err := r.rewindSpool()
	if err != nil {
		return err
	}
	r.transfer.completed = map[string]Digest{}
	for _, in := range r.items {
		r.transfer.completed[in.Name] = in.Digest
	}
	onlyForReceipt := cameAgain && !isAnotherTransfer
	if onlyForReceipt || r.Completed == nil {
		return nil
	}

	whole := Transfer{Input: input}
	r.spool = nil // it is the Observer's now
	if r.store != nil {
		for _, name := range r.topNames() {
			whole.Paths = append(whole.Paths, item.LocalPath(r.to.Folder, name))
		}
	}
	r.Completed(whole)
	return nil
}

func (r *Receiver) someSkipped() bool {
	return slices.ContainsFunc(r.items, func(in *incomingItem) bool { return in.Skipped })
}

// isNews reports whether an item was not there, or not the same, when the transfer was last whole.
func (r *Receiver) isNews(in *incomingItem) bool {
	digest, known := r.transfer.completed[in.Name]
	storedAnew := r.store != nil && in.Kind == File && !in.AlreadyStored
	return !known || digest != in.Digest || storedAnew
}

// sendReceipt pauses until the receipt is known to have arrived. Everything is stored even if it never does.
func (r *Receiver) sendReceipt() {
	// A sender that could not send everything fails in spite of the receipt, and may send again.
	whole := !r.someSkipped() && !r.omissions
	if whole {
		r.transfer.wasWhole = true
	}
	if err := r.conn.endTurn(recReceipt, nil); err != nil {
		return
	}
	// An Initiator's frames are acknowledged. A Target's last one is not, so it waits for the sender's TMN.
	if r.conn.peer.Role == link.Target && !r.conn.final {
		_, err := r.conn.Read(make([]byte, 1))
		if !errors.Is(err, sec.ErrTerminated) {
			return
		}
	}
	if whole {
		r.settle()
	}
}
