package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"

	"nfcsec/internal/hello"
	"nfcsec/internal/sec"
	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/pack"
	"nfcsec/internal/transfer/store"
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
	Unnamed              UnnamedMode
	Overwrite, KeepTimes bool
	// MaxSize bounds the bytes in one transfer; zero is no limit.
	MaxSize int64
	// Listening makes a Receiver take one transfer after another, from anyone, and bound the partial
	// files that they leave.
	Listening bool
}

// Receiver receives one transfer, over as many sessions as it takes. It keeps its place in memory, and
// its partial files open, until Close, or until the context of the Run that began there ends.
type Receiver struct {
	meter
	to         Destination
	maxVersion byte
	openDisk   func(folder string) (store.Disk, error)

	// These last from one duplex to the next.
	final     bool                 // something has gone to Output, which cannot be taken back
	reported  map[string]Digest    // the items that the Observer has been told of
	admitted  map[string]int64     // the largest size that any offer has had under each name
	identity  string               // of the peer that made those offers
	unsettled []*unsettledTransfer // the oldest first

	// These belong to the current duplex.
	conn        *recordConn
	transfer    *unsettledTransfer
	store       *store.Store // nil unless the items go to a folder
	spool       *os.File     // nil unless they go to a spool
	list        *item.List
	items       []*incomingItem // as in list
	current     int             // the index of the item that is arriving
	currentHeld int64           // bytes of that item
	omissions   bool            // the sender has left something out of the offer
	secondRound bool            // the offer has been asked for again
	complete    bool            // only the receipt is left to send

	buffer []byte
	cutter pack.Cutter
}

// An incomingItem is an item that the sender has offered.
type incomingItem struct {
	store.Entry
	offeredDigest Digest // if the framing has digests in the offer
	deltaScale    int    // of the chunks of its old copy; zero if none is to be used

	// copyChanged is set if the file that has its name here changed while the item depended on it.
	copyChanged bool
	// unverified is set if its check also covers such an item.
	unverified bool
}

func NewReceiver(to Destination, o Observer) *Receiver {
	return &Receiver{
		meter:      meter{Observer: o},
		to:         to,
		maxVersion: newestVersion,
		openDisk:   store.MakeDisk,
		reported:   map[string]Digest{},
		admitted:   map[string]int64{},
		buffer:     make([]byte, 4*fullENC),
	}
}

// Resumable reports whether another session could go on where the last one broke off.
func (r *Receiver) Resumable() bool { return !r.final || r.conn.isPaused() }

// Final reports whether no later Receiver could resume the transfer. Only files that go to a folder can be.
func (r *Receiver) Final() bool {
	if r.to.Folder == "" {
		return true
	}
	return len(r.items) > 0 && !r.items[0].Named()
}

// AwaitsNextTouch reports whether a transfer is paused whose sender will go on with it, if it still runs.
func (r *Receiver) AwaitsNextTouch() bool { return r.conn.isPaused() && !r.goesToOutput() }

// Close frees what a broken link has left waiting. Partial files stay on disk.
func (r *Receiver) Close() { r.conn.close() }

// OwesReceipt reports whether the link broke after everything was stored, and before the receipt was known
// to have arrived. Another Run can then deliver that, and unless Listening takes no other transfer.
func (r *Receiver) OwesReceipt() bool { return r.complete && r.conn.isPaused() }

// Unfinished lists the items that an earlier session began, and that the last one did not bring.
func (r *Receiver) Unfinished() []string {
	names := slices.Sorted(maps.Keys(r.admitted))
	return slices.DeleteFunc(names, func(name string) bool {
		_, stored := r.reported[name]
		return stored || name == ""
	})
}

// Run returns nil once everything is stored, whether or not the receipt gets through.
func (r *Receiver) Run(ctx context.Context, peer Peer) error {
	err := r.runSession(ctx, peer)
	if r.complete && (err == nil || peer.broke(err)) {
		return r.checkNoneSkipped()
	}
	// It is the sender's turn, so only ERROR can stop it.
	if isAny(err, ErrStore, ErrExists, ErrTooLarge, ErrDigest, ErrName, ErrUnfit, ErrFraming, ErrOtherPeer) {
		peer.Abort(ctx, receiverAbortText(err))
	}
	return err
}

func (r *Receiver) checkNoneSkipped() error {
	for _, in := range r.items {
		if in.Skipped {
			return fmt.Errorf("%w, so %q is missing", ErrMissing, in.Name)
		}
	}
	return nil
}

func (r *Receiver) runSession(ctx context.Context, peer Peer) error {
	// A complete transfer counts in this session only if its receipt is still owed.
	r.complete = r.OwesReceipt()
	boundToPeer := !r.to.Listening && len(r.admitted) > 0
	if boundToPeer && peer.Identity != r.identity {
		return ErrOtherPeer
	}
	g, err := greet(ctx, peer, r.maxVersion, hello.Receive)
	if err != nil {
		return err
	}
	return g.framing.openReceiver(ctx, r, g)
}

// startDialogue begins from the offer on a new duplex, in place of any that is paused.
func (r *Receiver) startDialogue(ctx context.Context, conn *recordConn) error {
	r.Close()
	if r.final && !r.to.Listening {
		return errCannotRestart
	}
	if r.to.Listening {
		clear(r.admitted)
		clear(r.reported)
		r.furthest = 0
		r.duplexes = 0
	}
	r.final = false
	r.identity = conn.peer.Identity
	r.conn = conn
	r.forgetOffer()
	r.secondRound = false
	r.complete = false
	return conn.start(ctx, func() error {
		err := r.dialogue()
		r.closeStore(err)
		r.closeSpool()
		return err
	})
}

func (r *Receiver) forgetOffer() {
	r.store = nil
	r.items = nil
	r.setCurrent(0, 0)
}

// dialogue is the receiver's side of a transfer. A broken link pauses it within a read or a write.
func (r *Receiver) dialogue() error {
	if err := r.receiveRound(); err != nil {
		return err
	}
	if r.checkNoCopyChanged() != nil && r.conn.framing.hasSecondRound() {
		if err := r.receiveSecondRound(); err != nil {
			return err
		}
	}
	if err := r.checkNoCopyChanged(); err != nil {
		return r.refuse(err)
	}
	if err := r.reportCompleted(); err != nil {
		return err
	}
	r.complete = true
	r.sendReceipt()
	return nil
}

func (r *Receiver) checkNoCopyChanged() error {
	for _, in := range r.items {
		if in.copyChanged {
			return in.StoreError(ErrChangedHere)
		}
	}
	return nil
}

// receiveSecondRound has the offer made again. As on a new duplex, only what is lacking then travels.
func (r *Receiver) receiveSecondRound() error {
	r.closeStore(nil)
	r.forgetOffer()
	r.secondRound = true
	if err := r.conn.endTurn(recAgain, nil); err != nil {
		return err
	}
	return r.receiveRound()
}

// receiveRound goes from an offer to done, and stores all that it can.
func (r *Receiver) receiveRound() error {
	refusal, err := r.readOffer()
	if err != nil {
		return err
	}
	if refusal != nil {
		return r.refuse(refusal)
	}
	r.transfer, err = r.findUnsettled()
	if err != nil {
		return err
	}
	if err := r.admitOffer(); err != nil {
		return r.refuse(err)
	}
	if err := r.prepareDestination(); err != nil {
		return r.refuse(err)
	}
	if err := r.accept(); err != nil {
		return err
	}
	if err := r.conn.framing.receiveItems(r); err != nil {
		return err
	}
	if r.store == nil {
		return nil
	}
	return r.store.Finish(r.entries())
}

func (r *Receiver) readDone() error {
	_, flags, err := r.conn.read(recDone)
	if err != nil {
		return err
	}
	r.omissions = len(flags) > 0 && flags[0]&flagOmissions != 0
	return r.conn.takeTurn()
}

// closeStore follows a dialogue that ended with err. What came before a broken link or a full disk is
// good. What came in a session that failed a check is not kept.
func (r *Receiver) closeStore(err error) {
	if r.store == nil {
		return
	}
	if first := r.items[0]; !first.Named() {
		r.store.Discard(&first.Entry) // no later transfer could go on with it
	}
	stopped := r.conn.ctx.Err() != nil
	failedCheck := sec.Refused(err) || errors.Is(err, ErrFraming)
	if stopped || !failedCheck {
		r.store.Checkpoint()
	}
	r.store.Close()
}

// entries returns the items as the store knows them.
func (r *Receiver) entries() []*store.Entry {
	entries := make([]*store.Entry, len(r.items))
	for i, in := range r.items {
		entries[i] = &in.Entry
	}
	return entries
}

func (r *Receiver) setCurrent(index int, held int64) {
	r.current = index
	r.currentHeld = held
}
