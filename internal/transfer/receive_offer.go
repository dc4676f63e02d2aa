package transfer

import (
	"errors"

	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/store"
	"nfcsec/internal/transfer/wire"
)

// readOffer reads the list of items. It reads on past one that it refuses, as it can tell the sender
// only in its own turn. With err, that turn has not come.
func (r *Receiver) readOffer() (refusal, err error) {
	r.list = new(item.List)
	defer r.list.Finish()
	for count := 0; ; count++ {
		kind, payload, err := r.conn.read(recItem, recOffered)
		if err != nil {
			return nil, err
		}
		if kind == recOffered {
			break
		}
		offered, err := r.conn.framing.parseItem(payload, r.to.KeepTimes)
		if err != nil {
			return nil, err
		}
		if count > MaxItems {
			return nil, refusal // which the list has made by now
		}
		if refusal == nil {
			refusal = r.addItem(offered)
		}
	}
	if len(r.items) == 0 {
		return nil, wire.Violation("it offers nothing")
	}
	return refusal, r.conn.takeTurn()
}

func (r *Receiver) addItem(offered Item) error {
	in := &incomingItem{Entry: store.Entry{Item: offered}, offeredDigest: offered.Digest}
	r.items = append(r.items, in)
	if err := r.list.Add(&in.Item); err != nil {
		return err
	}
	return item.CheckSize(r.list.Size, r.to.MaxSize)
}

// admitOffer applies the limits to all offers together, so that breaking the link gains a peer no room.
func (r *Receiver) admitOffer() error {
	for _, in := range r.items {
		r.admitted[in.Name] = max(r.admitted[in.Name], in.Size)
	}
	var total int64
	var nameBytes int
	for name, size := range r.admitted {
		total += size
		nameBytes += len(name)
	}
	if len(r.admitted) > MaxItems {
		return item.ErrTooMany
	}
	if nameBytes > MaxNames {
		return item.ErrTooMany
	}
	return item.CheckSize(total, r.to.MaxSize)
}

// refuse returns err, and first tells it to the sender if it is a refusal of the offer.
func (r *Receiver) refuse(err error) error {
	if reason, isRefusal := reasonFor(err); isRefusal {
		r.conn.final = true
		_ = r.conn.endTurn(recRefuse, append([]byte{byte(reason)}, err.Error()...))
	}
	return err
}

func (r *Receiver) openStore(overwrite bool, own store.OwnFiles) error {
	opened, err := store.Open(r.conn.ctx, store.Options{
		Folder:    r.to.Folder,
		Overwrite: overwrite,
		Own:       own,
		Listening: r.to.Listening,
		MaxSize:   r.to.MaxSize,
		Peer:      r.identity,
		Warn:      r.warn,
		OpenDisk:  r.openDisk,
	})
	if err != nil {
		return err
	}
	r.store = opened
	return nil
}

// prepareStore fails if any item could not be stored, and finds what is there of each already.
func (r *Receiver) prepareStore() error {
	own := r.ownFilesOnOffer()
	if err := r.openStore(r.to.Overwrite, own); err != nil {
		return err
	}
	entries := r.entries()
	if err := r.store.CheckNamesFit(entries); err != nil {
		return err
	}
	if r.to.KeepTimes && !r.conn.framing.carriesTimes() {
		r.warn(errors.New("the sender's nfcsec is too old to send times"))
	}

	stored, err := r.findHeld(r.store.FindExisting, entries)
	if err != nil {
		return err
	}
	for _, prefix := range stored {
		entries[prefix.Index].AlreadyStored = true
	}
	if err := r.keepOnlyGrown(own); err != nil {
		return err
	}
	if err := r.store.CheckNoneReplaced(entries); err != nil {
		return err
	}
	r.takeOver(own)
	if _, err := r.findHeld(r.store.FindPartials, entries); err != nil {
		return err
	}

	r.store.PrunePartials(entries)
	return nil
}

// findHeld verifies the candidates that find returns, and notes the good ones in their entries.
func (r *Receiver) findHeld(find func([]*store.Entry) ([]item.Prefix, error), entries []*store.Entry) ([]item.Prefix, error) {
	candidates, err := find(entries)
	if err != nil {
		return nil, err
	}
	held, err := r.conn.framing.verifyHeld(r, candidates)
	if err != nil {
		return nil, err
	}
	for _, prefix := range held {
		entries[prefix.Index].Held = prefix.Size
		entries[prefix.Index].Digest = prefix.Digest
	}
	return held, nil
}

// accept tells the sender what is here already, and to send the rest.
func (r *Receiver) accept() error {
	var held []item.Prefix
	var heldBytes int64
	for i, in := range r.items {
		in.Resumed = in.Held
		heldBytes += in.Held
		if in.AlreadyStored || in.Held > 0 {
			held = append(held, item.Prefix{Index: i, Size: in.Held, Digest: in.Digest})
		}
	}
	if err := r.conn.framing.tellHeld(r, held); err != nil {
		return err
	}
	r.begin(r.list, heldBytes)
	r.conn.markAccepted(heldBytes)
	answer := acceptance{resumable: !r.goesToOutput()}
	if answer.resumable && r.list.Items[0].Named() { // nothing else is ever offered again
		answer.maxSize = r.to.MaxSize
	}
	return r.conn.endTurn(recAccept, answer.marshal(r.conn.framing))
}
