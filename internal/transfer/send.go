package transfer

import (
	"context"
	"fmt"
	"hash"
	"os"

	"nfcsec/internal/hello"
	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/pack"
	"nfcsec/internal/transfer/wire"
)

// maxRefusalText is how much of a receiver's refusal is kept.
const maxRefusalText = 3 * MaxName

// Sender sends one Source, over as many sessions as it takes. It keeps its place in memory until
// Close, or until the context of the Run that began there ends.
type Sender struct {
	meter
	source     *Source
	compress   bool
	maxVersion byte

	accepted bool   // some receiver has accepted the offer
	identity string // of that receiver
	maxSize  int64  // that receiver's limit; zero if none is known
	final    bool   // data has gone that no new duplex could go on from

	restarts     int   // new duplexes that rewritten files have caused
	offeredBytes int64 // the sum of each item's largest size in any offer

	// These belong to the current duplex.
	conn         *recordConn
	list         *item.List
	items        []*outgoingItem // as in list
	failures     []error         // why some items are not sent
	queued       int64           // bytes of items that are held, or read for sending
	budget       *pack.Budget
	oldCopiesDue int // files with an older copy whose turn has yet to come

	buffer   []byte
	cutter   pack.Cutter
	deflater pack.Deflater
}

// An outgoingItem is an item that has been offered, and what the receiver has of it.
type outgoingItem struct {
	*sourceItem
	held          int64     // bytes that the receiver has
	heldWhole     bool      // the receiver has said that it needs nothing
	hasOldCopy    bool      // the receiver has an older copy
	hash          hash.Hash // of the first hashed bytes
	hashed        int64
	prefixLengths int // how many have been hashed
	resumed       int64
	foldersBefore int // in the list, since the last item that is due

	file             *os.File // nil until its turn has come
	readWhole        bool     // and as offered
	doneAt           int64    // the meter's done once its last byte has gone out
	skipped          bool     // it could not be read as offered
	skippedAsChanged bool
}

func NewSender(source *Source, compress bool, o Observer) *Sender {
	return &Sender{
		meter:      meter{Observer: o},
		source:     source,
		compress:   compress,
		maxVersion: newestVersion,
		buffer:     make([]byte, maxRecord),
	}
}

// Resumable reports whether another session could go on where the last one broke off.
func (s *Sender) Resumable() bool { return !s.final || s.conn.isPaused() }

// Final reports whether no later Sender could resume the transfer. Only files that go to a folder can be.
func (s *Sender) Final() bool { return s.final || !s.source.items[0].Named() }

// Close frees what a broken link has left waiting.
func (s *Sender) Close() { s.conn.close() }

// Run returns nil only once the receiver has said that everything is stored.
func (s *Sender) Run(ctx context.Context, peer Peer) error {
	err := s.runSession(ctx, peer)
	if isAny(err, ErrFraming, ErrSource, ErrChanged, ErrOtherPeer) {
		peer.Abort(ctx, abortCannotSend)
	}
	if err != nil || len(s.failures) == 0 {
		return err
	}
	for _, err := range s.failures[1:] {
		s.warn(err)
	}
	all := len(s.source.items)
	return fmt.Errorf("%w; %d of %d items are stored", s.failures[0], all-len(s.failures), all)
}

func (s *Sender) runSession(ctx context.Context, peer Peer) error {
	if s.accepted && peer.Identity != s.identity {
		return ErrOtherPeer
	}
	g, err := greet(ctx, peer, s.maxVersion, hello.Send)
	if err != nil {
		return err
	}
	return g.framing.openSender(ctx, s, g)
}

// startDialogue begins from the offer on a new duplex, in place of any that is paused.
func (s *Sender) startDialogue(ctx context.Context, conn *recordConn, withTimes bool) error {
	s.Close()
	if s.final {
		return errCannotRestart
	}
	s.noteDelivered()
	conn.brokeBefore = s.conn != nil
	s.conn = conn
	return conn.start(ctx, func() error { return s.dialogue(withTimes) })
}

// dialogue is the sender's side of a transfer. A broken link pauses it within a read or a write.
func (s *Sender) dialogue(withTimes bool) error {
	answer, err := s.sendRound(withTimes, recReceipt, recAgain)
	if err != nil {
		return err
	}
	if answer == recAgain {
		if s.final || !s.conn.framing.hasSecondRound() {
			return wire.Violation("it asks again for what cannot be offered again")
		}
		s.noteRoundDelivered()
		if _, err := s.sendRound(withTimes, recReceipt); err != nil {
			return err
		}
	}
	for _, out := range s.items {
		if !out.skipped {
			s.report(Result{Item: out.Item, Resumed: out.resumed})
		}
	}
	return nil
}

// sendRound goes from an offer to done, and returns which of these answers came.
func (s *Sender) sendRound(withTimes bool, answers ...recordType) (recordType, error) {
	if err := s.listItems(); err != nil {
		return 0, err
	}
	if err := s.sendOffer(withTimes); err != nil {
		return 0, err
	}
	if err := s.awaitAccept(); err != nil {
		return 0, err
	}
	if err := s.conn.framing.sendItems(s, s.dueItems()); err != nil {
		return 0, err
	}
	if err := s.conn.endTurn(recDone, s.doneFlags()); err != nil {
		return 0, err
	}
	answer, _, err := s.readAnswer(answers...)
	if err != nil {
		return 0, fmt.Errorf("no receipt came, so the data may not be stored: %w", err)
	}
	return answer, nil
}

func (s *Sender) doneFlags() []byte {
	omitted := len(s.items) < len(s.source.items)
	if omitted && s.conn.framing.tellsOmissions() {
		return []byte{flagOmissions}
	}
	return nil
}

// listItems lists what can still be read of the source, and fails if that is nothing.
func (s *Sender) listItems() error {
	s.list = new(item.List)
	s.items = nil
	s.failures = nil
	for _, src := range s.source.items {
		if err := s.refreshWithinLimit(src); err != nil {
			s.failures = append(s.failures, err)
			continue
		}
		if err := s.list.Add(&src.Item); err != nil {
			s.failures = append(s.failures, sourceError(src.path, err))
			continue
		}
		src.offered = true
		s.items = append(s.items, &outgoingItem{sourceItem: src})
	}
	if err := s.conn.ctx.Err(); err != nil {
		return err
	}
	if len(s.items) == 0 {
		return s.failures[0]
	}
	return nil
}

func (s *Sender) sendOffer(withTimes bool) error {
	for _, out := range s.items {
		if err := s.conn.write(recItem, s.conn.framing.marshalItem(out.Item, withTimes)); err != nil {
			return err
		}
	}
	return s.conn.endTurn(recOffered, nil)
}

// awaitAccept learns what the receiver holds already, and whether it can resume the rest.
func (s *Sender) awaitAccept() error {
	payload, err := s.conn.framing.awaitAccept(s)
	if err != nil {
		return err
	}
	answer, err := parseAcceptance(s.conn.framing, payload)
	if err != nil {
		return err
	}
	s.maxSize = answer.maxSize
	s.final = !answer.resumable || !s.items[0].Named()
	s.conn.final = !answer.resumable
	s.accepted = true
	s.identity = s.conn.peer.Identity

	s.budget = pack.NewBudget(s.compress)
	s.oldCopiesDue = 0
	var held int64
	for _, out := range s.items {
		out.resumed = out.held
		held += out.held
		if out.held > 0 && out.held == out.Size {
			out.delivered = true
		}
		if out.heldWhole {
			out.delivered = true
		} else if out.hasOldCopy {
			s.oldCopiesDue++
		}
	}
	s.queued = held
	s.begin(s.list, held)
	s.conn.markAccepted(held)
	return nil
}

// dueItems returns the items for which the receiver expects records.
func (s *Sender) dueItems() []*outgoingItem {
	var due []*outgoingItem
	folders := 0
	for _, out := range s.items {
		if out.Kind == Folder {
			folders++
		} else if !out.heldWhole {
			out.foldersBefore = folders
			folders = 0
			due = append(due, out)
		}
	}
	return due
}

// readAnswer reads one of the receiver's records. A refusal is returned as a *RefusedError.
func (s *Sender) readAnswer(allowed ...recordType) (recordType, []byte, error) {
	kind, payload, err := s.conn.read(append(allowed, recRefuse)...)
	if err != nil || kind != recRefuse {
		return kind, payload, err
	}
	if len(payload) == 0 {
		return 0, nil, wire.Violation("its refusal has no reason")
	}
	payload = payload[:min(len(payload), maxRefusalText)]
	return 0, nil, &RefusedError{Reason: Reason(payload[0]), Text: string(payload[1:])}
}
