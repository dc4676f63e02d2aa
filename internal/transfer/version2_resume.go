package transfer

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"slices"

	"nfcsec/internal/link"
	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/pack"
	"nfcsec/internal/transfer/wire"
)

// After the hellos, the receiver sends its state, and the sender answers with a resume header. If that
// names the duplex that the receiver holds, both go on with it. Otherwise it begins a new one.

func (version2) openSender(ctx context.Context, s *Sender, g greeting) error {
	if g.peer.Role == link.Target {
		if err := g.answer(ctx, nil); err != nil {
			return err
		}
	}
	message, err := g.firstMessage(ctx)
	if err != nil {
		return err
	}
	theirs, err := parseReceiverState(message)
	if err != nil {
		return err
	}
	sameDuplex := s.conn.isPausedFor(g.peer) && theirs.idHash == s.conn.id.hash()
	if sameDuplex && !s.restartsForChanges(ctx, theirs.current) {
		return s.conn.resume(ctx, g.peer, theirs.received, func() {
			s.conn.unsentHeader = slices.Concat(g.unsent, s.conn.resumeHeader().marshal())
			s.noteResumed(theirs)
		})
	}
	d := newDuplex(g, &s.meter)
	d.acceptsBusy = g.framing.hasBusyENCs()
	rand.Read(d.id[:])
	d.unsentHeader = slices.Concat(g.unsent, d.resumeHeader().marshal())
	conn := &recordConn{duplex: d, packer: pack.NewPacker(duplexSink{d}, s.compress)}
	return s.startDialogue(ctx, conn, theirs.wantsTimes)
}

// noteResumed notes, for its Result, where the current item goes on.
func (s *Sender) noteResumed(theirs receiverState) {
	if theirs.current >= len(s.items) {
		return
	}
	if out := s.items[theirs.current]; theirs.currentHeld < out.Size {
		out.resumed = max(out.resumed, theirs.currentHeld)
	}
}

func (version2) openReceiver(ctx context.Context, r *Receiver, g greeting) error {
	ours := receiverState{wantsTimes: r.to.KeepTimes}
	canResume := r.canResume(g.peer)
	if canResume {
		ours.idHash = r.conn.id.hash()
		ours.received = r.conn.received
		ours.current = r.current
		ours.currentHeld = r.currentHeld
	}
	if err := g.answer(ctx, ours.marshal()); err != nil {
		return err
	}
	message, err := g.firstMessage(ctx)
	if err != nil {
		return err
	}
	header, afterHeader, err := parseResumeHeader(message)
	if err != nil {
		return err
	}
	if canResume && header.id == r.conn.id {
		return r.conn.resume(ctx, g.peer, header.received, func() {
			r.conn.afterHeader = afterHeader
			r.noteResumed()
			if r.store != nil {
				r.store.Checkpoint() // whatever this session does, what the earlier ones brought is good
			}
		})
	}
	d := newDuplex(g, &r.meter)
	d.sendsBusy = g.framing.hasBusyENCs()
	d.id = header.id
	d.afterHeader = afterHeader
	return r.startDialogue(ctx, &recordConn{duplex: d, unpacker: pack.NewUnpacker(d)})
}

// canResume reports whether a duplex is paused for this peer, and its files are as it left them.
func (r *Receiver) canResume(peer Peer) bool {
	if !r.conn.isPausedFor(peer) {
		return false
	}
	return r.store == nil || r.store.Undisturbed()
}

// noteResumed notes, for its Result, where the current item goes on.
func (r *Receiver) noteResumed() {
	if r.current >= len(r.items) {
		return
	}
	if in := r.items[r.current]; r.currentHeld < in.Size {
		in.Resumed = max(in.Resumed, r.currentHeld)
	}
}

// A duplexID is the sender's random name for a duplex. It also salts the checks and sums in it.
type duplexID [16]byte

// An idHash shows which duplex a receiver holds, and is not enough to go on with it.
type idHash [8]byte

func (id duplexID) hash() idHash {
	sum := sha256.Sum256(id[:])
	return idHash(sum[:])
}

// receiverState is what a receiver says as a session opens. All but wantsTimes is zero unless it
// holds a paused duplex.
type receiverState struct {
	wantsTimes  bool
	idHash      idHash
	received    int64 // bytes of the duplex
	current     int   // the index of the item that is arriving
	currentHeld int64 // bytes of that item
}

const flagWantsTimes = 0x01

func (s receiverState) marshal() []byte {
	b := []byte{wire.FlagIf(s.wantsTimes, flagWantsTimes)}
	if s.idHash == (idHash{}) {
		return b
	}
	b = append(b, s.idHash[:]...)
	return wire.AppendNumbers(b, s.received, int64(s.current), s.currentHeld)
}

func parseReceiverState(data []byte) (receiverState, error) {
	f := wire.NewFields(data)
	flags := f.Bytes(1)[0]
	s := receiverState{wantsTimes: flags&flagWantsTimes != 0}
	if f.Len() > 0 {
		s.idHash = idHash(f.Bytes(len(s.idHash)))
		s.received = f.Number(wire.MaxNumber)
		s.current = int(f.Number(MaxItems))
		s.currentHeld = f.Number(item.MaxItemSize)
	}
	return s, f.End("its state")
}

// resumeHeader is the sender's answer to a receiverState.
type resumeHeader struct {
	id       duplexID // of the duplex to use
	received int64    // bytes of it that the sender has received
}

func (d *duplex) resumeHeader() resumeHeader { return resumeHeader{id: d.id, received: d.received} }

func (h resumeHeader) marshal() []byte { return wire.AppendNumbers(bytes.Clone(h.id[:]), h.received) }

// parseResumeHeader also returns what follows the header in its ENC.
func parseResumeHeader(data []byte) (h resumeHeader, rest []byte, err error) {
	f := wire.NewFields(data)
	h.id = duplexID(f.Bytes(len(h.id)))
	h.received = f.Number(wire.MaxNumber)
	rest = f.Rest()
	return h, rest, f.End("its resume header")
}
