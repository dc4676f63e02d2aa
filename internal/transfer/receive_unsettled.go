package transfer

import (
	"maps"
	"slices"
	"strings"

	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/store"
)

// maxUnsettled is how many transfers a listener remembers whose senders may send them again.
const maxUnsettled = 8

// An unsettledTransfer is one that its sender may send again, as it is not known to have succeeded.
type unsettledTransfer struct {
	identity string
	topNames []string
	// own has the files that it has stored. A newer version may replace them, as a log goes on growing.
	own store.OwnFiles
	// completed has each item's digest once all of an offer has been stored, and is nil until then.
	completed map[string]Digest
	// wasWhole is set once a receipt has gone out with which the sender would succeed.
	wasWhole bool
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
		sameNames := len(names) > 0 && slices.Equal(earlier.topNames, names)
		if sameNames && earlier.identity == r.identity {
			return earlier, nil
		}
	}
	// Without Listening, all offers are one transfer until that is whole.
	if !r.to.Listening && len(r.unsettled) > 0 {
		only := r.unsettled[0]
		if only.completed != nil {
			return nil, ErrOtherPeer
		}
		only.topNames = names
		return only, nil
	}
	if len(r.unsettled) == maxUnsettled {
		r.unsettled = slices.Delete(r.unsettled, 0, 1)
	}
	fresh := &unsettledTransfer{identity: r.identity, topNames: names, own: store.OwnFiles{}}
	r.unsettled = append(r.unsettled, fresh)
	return fresh, nil
}

// settle forgets the current transfer, whose sender has succeeded.
func (r *Receiver) settle() {
	r.unsettled = slices.DeleteFunc(r.unsettled, func(t *unsettledTransfer) bool { return t == r.transfer })
}

// ownFilesOnOffer returns a copy of the transfer's own files. A listener keeps only those that are
// offered, as nothing else bounds their number.
func (r *Receiver) ownFilesOnOffer() store.OwnFiles {
	if !r.to.Listening {
		return maps.Clone(r.transfer.own)
	}
	own := store.OwnFiles{}
	for _, t := range append(r.unfinishedParts(), r.transfer) {
		for _, in := range r.items {
			if file, ok := t.own[in.Name]; ok {
				own[in.Name] = file
			}
		}
	}
	return own
}

// unfinishedParts returns the peer's other transfers that were never whole, and whose top-level names
// the offer all has. A file that was away for a while, or a new log, makes such an offer.
func (r *Receiver) unfinishedParts() []*unsettledTransfer {
	offered := map[string]bool{}
	for _, name := range r.transfer.topNames {
		offered[name] = true
	}
	isNotOffered := func(name string) bool { return !offered[name] }
	var parts []*unsettledTransfer
	for _, t := range r.unsettled {
		unfinished := t != r.transfer && t.identity == r.identity && !t.wasWhole
		if unfinished && !slices.ContainsFunc(t.topNames, isNotOffered) {
			parts = append(parts, t)
		}
	}
	return parts
}

// takeOver gives the current transfer its own files, and forgets the parts that some of them come from.
func (r *Receiver) takeOver(own store.OwnFiles) {
	parts := r.unfinishedParts()
	r.unsettled = slices.DeleteFunc(r.unsettled, func(t *unsettledTransfer) bool { return slices.Contains(parts, t) })
	r.transfer.own = own
}

// keepOnlyGrown matters once a transfer has been whole. Its sender may have had the receipt after all,
// and this offer may be another's with the same names. So it takes from own each file that the offered
// one does not begin with.
func (r *Receiver) keepOnlyGrown(own store.OwnFiles) error {
	if !r.transfer.wasWhole || r.to.Overwrite {
		return nil
	}
	before := maps.Clone(own)
	var candidates []item.Prefix
	for i, in := range r.items {
		file, isOwn := own[in.Name]
		if !isOwn || in.AlreadyStored {
			continue
		}
		delete(own, in.Name)
		if in.Size > file.Size && r.conn.framing.provesPrefixes() {
			candidates = append(candidates, item.Prefix{Index: i, Size: file.Size, Digest: file.Digest})
		}
	}
	grown, err := r.conn.framing.verifyHeld(r, candidates)
	for _, prefix := range grown {
		name := r.items[prefix.Index].Name
		own[name] = before[name]
	}
	return err
}
