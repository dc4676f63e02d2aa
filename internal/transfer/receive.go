package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"nfcsec/internal/link"
	"nfcsec/internal/sec"
)

// Output takes what has no name. Flush makes it as stored as it can be.
type Output interface {
	io.Writer
	Flush() error
}

// Destination says where a Receiver puts things.
type Destination struct {
	// Folder is the path that takes files and folders. If it is empty, the files go to Output, one
	// after another.
	Folder               string
	Output               Output
	Overwrite, KeepTimes bool
	// MaxSize bounds the bytes in one transfer; zero is no limit.
	MaxSize int64
	// Listening makes a Receiver take one transfer after another, from anyone, and bound the partial
	// files that they leave.
	Listening bool
}

func (d Destination) checkSize(size int64) error {
	if d.MaxSize > 0 && size > d.MaxSize {
		return fmt.Errorf("%w: the limit is %d bytes", ErrTooLarge, d.MaxSize)
	}
	return nil
}

// Receiver receives one transfer, over as many sessions as it takes. It keeps its place in memory, and
// its partial files open, until Close, or until the context of the Run that began there ends.
type Receiver struct {
	meter
	to       Destination
	version  byte
	openDisk func(folder string) (disk, error)

	final    bool              // something has gone to Output, which cannot be taken back
	reported map[string]Digest // on an earlier line
	// admitted has the largest size that any line has let in under each name, all from peer.
	admitted map[string]int64
	peer     string

	w        *wire
	store    *store // nil if all goes to Output
	list     *manifest
	arrivals []*arrival // as in list
	at       int        // the one that is arriving
	atHeld   int64
	complete bool // only the receipt is left to send
	block    []byte
	cutter   cutter
}

func NewReceiver(to Destination, o Observer) *Receiver {
	return &Receiver{
		meter: meter{Observer: o}, to: to, version: newest, openDisk: makeDisk,
		reported: map[string]Digest{}, admitted: map[string]int64{}, block: make([]byte, 4*encSize),
	}
}

// Resumable reports whether another session could go on where the last one broke off.
func (r *Receiver) Resumable() bool { return !r.final || r.w.stillWaits() }

// Final reports whether data has gone where no later Receiver could resume it.
func (r *Receiver) Final() bool { return r.final }

// Close frees what a broken link has left waiting. Partial files stay on disk.
func (r *Receiver) Close() { r.w.close() }

// OwesReceipt reports whether the link broke after everything was stored, and before the receipt. Another
// Run can then deliver that, and unless Listening does nothing else.
func (r *Receiver) OwesReceipt() bool { return r.complete && r.w.stillWaits() }

// Unfinished lists the items that an earlier session began, and that the last one did not bring.
func (r *Receiver) Unfinished() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(r.admitted)), func(name string) bool {
		_, stored := r.reported[name]
		return stored || name == ""
	})
}

// Run returns nil once everything is stored, whether or not the receipt gets through.
func (r *Receiver) Run(ctx context.Context, peer Peer) error {
	err := r.run(ctx, peer)
	if r.complete && (err == nil || isAny(err, link.ErrLost, link.ErrSilent)) {
		if i := slices.IndexFunc(r.arrivals, func(a *arrival) bool { return a.skipped }); i >= 0 {
			return fmt.Errorf("%w, so %q is missing", ErrMissing, r.arrivals[i].Name)
		}
		return nil
	}
	// It is the sender's turn, so only ERROR can stop it. That is in the clear, and names no file.
	if isAny(err, ErrStore, ErrExists, ErrTooLarge, ErrDigest, ErrName, ErrUnfit, ErrFraming, ErrOtherPeer) {
		peer.Abort(ctx, publicText(err))
	}
	return err
}

func publicText(cause error) string {
	switch {
	case errors.Is(cause, ErrStore):
		return "the receiver cannot store the data"
	case errors.Is(cause, ErrTooLarge):
		return "the data is past the receiver's --max-size"
	}
	return "the receiver cannot accept the data"
}

func (r *Receiver) run(ctx context.Context, peer Peer) error {
	if r.complete = r.OwesReceipt(); !r.to.Listening && len(r.admitted) > 0 && peer.Identity != r.peer {
		return ErrOtherPeer
	}
	ours := state{wantsTimes: r.to.KeepTimes}
	waits := r.w.waitsFor(peer) && (r.store == nil || r.store.undisturbed())
	if waits {
		ours.ticket, ours.received, ours.item, ours.held = r.w.id.ticket(), r.w.received, r.at, r.atHeld
	}
	l, err := greet(ctx, peer, r.version, receives, ours.marshal())
	if err != nil {
		return err
	}
	w := &wire{line: l}
	if l.meter = &r.meter; l.version > 1 {
		var received int64
		data, err := l.opening(ctx)
		if err == nil {
			l.id, received, l.unread, err = parseCall(data)
		}
		if err != nil {
			return err
		}
		if waits && l.id == r.w.id {
			return r.w.resume(ctx, peer, received, func() { r.w.unread = l.unread; r.noteResumed() })
		}
		w.unpacker = &unpacker{from: l}
	}
	if r.OwesReceipt() && !r.to.Listening {
		return ErrOtherPeer
	}
	if r.Close(); r.final && !r.to.Listening {
		return errCannotRestart
	}
	if r.complete, r.final = false, false; r.to.Listening {
		clear(r.admitted)
		clear(r.reported)
	}
	r.w, r.peer, r.store, r.arrivals, r.at, r.atHeld = w, peer.Identity, nil, nil, 0, 0
	return w.start(ctx, r.receive)
}

func (r *Receiver) noteResumed() {
	if r.at < len(r.arrivals) && r.atHeld < r.arrivals[r.at].Size {
		r.arrivals[r.at].resumed = max(r.arrivals[r.at].resumed, r.atHeld)
	}
	if r.store != nil {
		r.store.trust()
	}
}

func (r *Receiver) receive() (err error) {
	defer func() {
		if r.store != nil {
			// What came before a broken link or a full disk is good. What came before a failed check is not kept.
			r.store.close(r.w.ctx.Err() != nil || !sec.Refused(err) && !errors.Is(err, ErrFraming))
		}
	}()
	if err = r.readOffer(); err == nil && r.to.Folder != "" && r.arrivals[0].named() {
		err = r.survey()
	}
	if err != nil {
		return r.refuse(err)
	}
	if err := r.accept(); err != nil {
		return err
	}
	if err := r.receiveItems(); err != nil {
		return err
	}
	if _, _, err := r.w.read(recDone); err != nil {
		return err
	}
	if r.store != nil {
		if err := r.store.finish(r.arrivals); err != nil {
			return err
		}
	}
	r.complete = true
	_ = r.w.pass(recReceipt, nil)
	return nil
}

// readOffer reads the list to its end even if it has an objection, as only then can it tell the sender.
func (r *Receiver) readOffer() (objection error) {
	r.list = new(manifest)
	for count := 0; ; count++ {
		kind, payload, err := r.w.read(recItem, recOffered)
		if err != nil {
			return err
		}
		if kind == recOffered {
			break
		}
		a := new(arrival)
		if r.w.version == 1 {
			a.Item, err = parseItem1(payload)
			a.offered = a.Digest
		} else {
			a.Item, err = parseItem(payload, r.to.KeepTimes)
		}
		if err != nil || count > MaxItems {
			r.list = nil
			return cmp.Or(err, objection)
		}
		if objection == nil {
			objection, r.arrivals = cmp.Or(r.list.add(&a.Item), r.to.checkSize(r.list.size)), append(r.arrivals, a)
		}
	}
	if len(r.arrivals) == 0 {
		return violation("it offers nothing")
	}
	if r.list.kinds = nil; objection != nil {
		return objection
	}
	return r.admit()
}

// admit applies the limits to all lines together, so that breaking the link gains a peer no room.
func (r *Receiver) admit() error {
	for _, a := range r.arrivals {
		r.admitted[a.Name] = max(r.admitted[a.Name], a.Size)
	}
	var total int64
	var names int
	for name, size := range r.admitted {
		total, names = total+size, names+len(name)
	}
	if len(r.admitted) > MaxItems || names > MaxNames {
		return errTooMany
	}
	return r.to.checkSize(total)
}

// refuse tells the sender why, if this end objects to the offer and has the turn.
func (r *Receiver) refuse(why error) error {
	reasons := map[error]Reason{ErrStore: CannotStore, ErrExists: NameTaken, ErrTooLarge: OverLimit, ErrName: BadName, ErrUnfit: BadName}
	for cause, reason := range reasons {
		if errors.Is(why, cause) && r.list != nil {
			r.w.final = true
			_ = r.w.pass(recRefuse, append([]byte{byte(reason)}, why.Error()...))
		}
	}
	return why
}

// survey fails if any item could not be stored, and finds what is there of each already.
func (r *Receiver) survey() error {
	s, err := openStore(r.w.ctx, r.to, r.openDisk, r.peer, r.warn)
	if err != nil {
		return err
	}
	r.store = s
	if err := s.rehearse(r.arrivals); err != nil {
		return err
	}
	confirm := r.confirm
	if r.w.version == 1 {
		confirm = func(held []holding) ([]holding, error) { return r.confirm1(held), nil }
		if r.to.KeepTimes {
			r.warn(errors.New("the sender's nfcsec is too old to send times"))
		}
	}
	held, err := s.findFiles(r.arrivals)
	if err == nil {
		held, err = confirm(held)
	}
	for _, h := range held {
		a := r.arrivals[h.index]
		a.same, a.held, a.Digest = true, h.size, h.digest
	}
	if err == nil {
		held, err = s.findPartials(r.arrivals)
	}
	if err == nil {
		held, err = confirm(held)
	}
	if err != nil {
		return err
	}
	for _, h := range held {
		r.arrivals[h.index].held, r.arrivals[h.index].Digest = h.size, h.digest
	}
	s.tidy(r.arrivals)
	return nil
}

func (r *Receiver) accept() error {
	var held, old []holding
	var done int64
	for i, a := range r.arrivals {
		if a.resumed, done = a.held, done+a.held; a.same || a.held > 0 {
			held = append(held, holding{i, a.held, a.Digest})
		}
		// The sums of an old copy tell much about it, so an unauthenticated peer gets none.
		if a.Kind == File && a.there != nil && a.there.Mode().IsRegular() && r.peer != "" {
			if a.scale = scaleFor(a.there.Size(), a.Size-a.held); a.scale > 0 {
				old = append(old, holding{index: i, size: a.Size})
			}
		}
	}
	var err error
	if r.w.version == 1 {
		err, old = r.tellHeld1(held), nil
	} else if len(held) > 0 {
		err = r.w.write(recHave, r.list.marshalHoldings(held))
	}
	if err == nil && len(old) > 0 {
		err = r.w.write(recOld, r.list.marshalHoldings(old))
	}
	if err != nil {
		return err
	}
	r.begin(r.list, done)
	r.w.accepted()
	return r.w.pass(recAccept, []byte{flagIf(r.store != nil, flagResumable)})
}
