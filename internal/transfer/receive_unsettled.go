package transfer

import (
	"maps"
	"slices"
	"strings"

	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/store"
)

// maxUnsettled is how many transfers a listener remembers whose senders may lack their receipts.
const maxUnsettled = 8

// An unsettledTransfer is one that its sender may send again, as it is not known to have its receipt.
type unsettledTransfer struct {
	identity string
	topNames []string
	// own has the files that it has stored. A newer version may replace them, as a log goes on growing.
	own store.OwnFiles
	// completed has each item's digest once the transfer has been whole, and is nil until then.
	completed map[string]Digest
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

// settle forgets the current transfer, whose sender has its receipt.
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
	for _, in := range r.items {
		if file, ok := r.transfer.own[in.Name]; ok {
			own[in.Name] = file
		}
	}
	return own
}

// keepOnlyGrown matters once a transfer has been whole. Its sender may have had the receipt after all,
// and this offer may be another's with the same names. So it takes from own each file that the offered
// one does not begin with.
func (r *Receiver) keepOnlyGrown(own store.OwnFiles) error {
	if r.transfer.completed == nil || r.to.Overwrite {
		return nil
	}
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
		own[name] = r.transfer.own[name]
	}
	return err
}
