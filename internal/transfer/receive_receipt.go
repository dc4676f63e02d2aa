package transfer

import (
	"errors"
	"slices"
	"strings"

	"nfcsec/internal/link"
	"nfcsec/internal/sec"
	"nfcsec/internal/transfer/item"
)

// maxUnsettled is how many transfers a listener remembers whose senders may lack their receipts.
const maxUnsettled = 8

// An unsettledTransfer is one that its sender may send again, as it is not known to have its receipt.
type unsettledTransfer struct {
	identity  string
	topNames  []string
	completed bool // the Observer has been told
}

// topNames returns the names in the offer that lie in none of its folders.
func (r *Receiver) topNames() []string {
	var names []string
	for _, in := range r.items {
		if in.Name != "" && !strings.Contains(in.Name, "/") {
			names = append(names, in.Name)
		}
	}
	return names
}

// findUnsettled returns the earlier transfer that the offer repeats, or else begins a new one. A text
// or a stream repeats nothing, as its user may well mean to send the same twice.
func (r *Receiver) findUnsettled() (*unsettledTransfer, error) {
	names := r.topNames()
	for _, earlier := range r.unsettled {
		repeats := len(names) > 0 && earlier.identity == r.identity && slices.Equal(earlier.topNames, names)
		switch {
		case repeats:
			return earlier, nil
		case r.to.Listening:
		case earlier.completed:
			return nil, ErrOtherPeer
		default:
			earlier.topNames = names
			return earlier, nil
		}
	}
	if len(r.unsettled) == maxUnsettled {
		r.unsettled = slices.Delete(r.unsettled, 0, 1)
	}
	fresh := &unsettledTransfer{identity: r.identity, topNames: names}
	r.unsettled = append(r.unsettled, fresh)
	return fresh, nil
}

// reportCompleted tells the Observer of a whole transfer, unless that came again only for its receipt.
func (r *Receiver) reportCompleted() error {
	if r.checkNoneSkipped() != nil || len(r.Unfinished()) > 0 {
		return nil
	}
	broughtNews := slices.ContainsFunc(r.items, func(in *incomingItem) bool { return in.Kind != Folder && !in.AlreadyStored })
	isAnotherTransfer := r.to.Listening && broughtNews
	if r.transfer.completed && !isAnotherTransfer {
		return nil
	}
	r.transfer.completed = true
	if r.Completed == nil {
		return nil
	}

	input, err := r.takeSpool()
	if err != nil {
		return err
	}
	whole := Transfer{Input: input}
	if r.store != nil {
		for _, name := range r.topNames() {
			whole.Paths = append(whole.Paths, item.LocalPath(r.to.Folder, name))
		}
	}
	r.Completed(whole)
	return nil
}

// sendReceipt pauses until the receipt is known to have arrived. Everything is stored even if it never does.
func (r *Receiver) sendReceipt() {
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
	r.unsettled = slices.DeleteFunc(r.unsettled, func(t *unsettledTransfer) bool { return t == r.transfer })
}
