package transfer

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/wire"
)

// version1 is for peers that know no other framing. Each session starts afresh, each item has its
// digest in the offer, the receiver tells what it holds, and each record is compressed alone.
type version1 struct{}

func (version1) comparesFingerprints() bool { return false }

func (version1) provesPrefixes() bool { return false }

func (version1) hasBusyENCs() bool { return false }

func (version1) limitsSums() bool { return false }

func (version1) hasSecondRound() bool { return false }

func (version1) tellsOmissions() bool { return false }

func (version1) tellsMaxSize() bool { return false }

// An ENC holds the duplex's bytes and nothing else.

func (version1) resumable() bool { return false }

func (version1) encOverhead(*duplex) int { return 0 }

func (version1) sendENC(d *duplex, data []byte, _ flushMode) error {
	if err := d.peer.Send(d.ctx, data); err != nil {
		return err
	}
	d.confirm(d.sent) // nothing is ever sent again
	return nil
}

func (version1) receiveENC(d *duplex) error {
	data, err := nextData(d.ctx, d.peer)
	if err != nil {
		return err
	}
	d.deliver(data)
	return nil
}

// countProgress counts only a new best, as the peer confirms nothing.
func (version1) countProgress(d *duplex) { d.meter.progress = max(d.meter.progress, d.meter.done) }

// Numbers in records are big-endian, and of a fixed size.

// flagExecutable, in an item, is all that travels of its mode.
const flagExecutable = 0x01

func (version1) appendRecordLength(b []byte, n int) []byte {
	return append(b, byte(n>>16), byte(n>>8), byte(n))
}

func (version1) readRecordLength(r io.Reader) (int64, error) {
	var b [4]byte
	_, err := io.ReadFull(r, b[1:])
	return int64(binary.BigEndian.Uint32(b[:])), err
}

func (version1) carriesTimes() bool { return false }

func (version1) marshalItem(it Item, _ bool) []byte {
	executable := it.Kind == File && it.Mode&0o100 != 0
	b := []byte{byte(it.Kind), wire.FlagIf(executable, flagExecutable)}
	b = binary.BigEndian.AppendUint64(b, uint64(it.Size))
	b = append(b, it.Digest[:]...)
	return append(b, it.Name...)
}

func (version1) parseItem(payload []byte, _ bool) (Item, error) {
	f := wire.NewFields(payload)
	it := Item{Mode: 0o666}
	it.Kind = Kind(f.Bytes(1)[0])
	flags := f.Bytes(1)[0]
	it.Size = f.Int64()
	it.Digest = Digest(f.Bytes(len(Digest{})))
	if it.Kind == Folder || flags&flagExecutable != 0 {
		it.Mode = 0o777
	}
	return parseItemName(it, f)
}

func (version1) marshalHave(prefix item.Prefix) []byte {
	b := binary.BigEndian.AppendUint32(nil, uint32(prefix.Index))
	b = binary.BigEndian.AppendUint64(b, uint64(prefix.Size))
	return append(b, prefix.Digest[:]...)
}

func (version1) parseHave(list *item.List, payload []byte) (item.Prefix, error) {
	f := wire.NewFields(payload)
	index := binary.BigEndian.Uint32(f.Bytes(4))
	size := f.Int64()
	digest := Digest(f.Bytes(len(Digest{})))
	if !f.Valid() || index >= uint32(len(list.Items)) {
		return item.Prefix{}, errNotOffered
	}
	offered := list.Items[index]
	if offered.Kind != File || size < 0 || size > offered.Size {
		return item.Prefix{}, errNotOffered
	}
	return item.Prefix{Index: int(index), Size: size, Digest: digest}, nil
}

// The sender's steps follow.

func (version1) openSender(ctx context.Context, s *Sender, g greeting) error {
	d := newDuplex(g, &s.meter)
	d.in = g.afterHello
	d.out = g.unsent // it travels with the offer
	return s.startDialogue(ctx, &recordConn{duplex: d}, false)
}

func (v version1) awaitAccept(s *Sender) ([]byte, error) {
	maxRecords := len(s.items) + 1
	for range maxRecords {
		kind, payload, err := s.readAnswer(recHave, recAccept)
		if err != nil || kind == recAccept {
			return payload, err
		}
		theirs, err := v.parseHave(s.list, payload)
		if err != nil {
			return nil, err
		}
		out := s.items[theirs.Index]
		ours, err := s.prefixDigest(out, theirs.Size)
		if err != nil {
			return nil, err
		}
		if ours == theirs.Digest {
			out.held = theirs.Size
		}
	}
	return nil, wire.Violation("it holds more items than were offered")
}

func (v version1) sendItems(s *Sender, due []*outgoingItem) error {
	for _, out := range due {
		err := v.sendItem(s, out)
		if out.unreadable(err) { // this version cannot go on without it
			flushErr := s.conn.flush()
			return cmp.Or(flushErr, fmt.Errorf("%w; only the items before it were sent", err))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (version1) sendItem(s *Sender, out *outgoingItem) error {
	s.deflater.NextItem()
	if err := s.conn.write(recStart, binary.BigEndian.AppendUint64(nil, uint64(out.held))); err != nil {
		return err
	}
	allHeld := out.held > 0 && out.held == out.Size
	if !allHeld {
		if err := s.sendContent(out); err != nil {
			return err
		}
	}
	return s.conn.write(recEnd, nil)
}

func (version1) sendData(s *Sender, data []byte) error {
	var deflated []byte
	if s.compress {
		deflated = s.deflater.Deflate(data)
	}
	if deflated != nil {
		if err := s.conn.write(recDeflate, deflated); err != nil {
			return err
		}
		s.advance(int64(len(data)))
		return nil
	}
	// Plain data goes in pieces, so that progress shows evenly.
	for piece := range slices.Chunk(data, 2*fullENC) {
		if err := s.conn.write(recData, piece); err != nil {
			return err
		}
		s.advance(int64(len(piece)))
	}
	return nil
}

// The receiver's steps follow.

func (version1) openReceiver(ctx context.Context, r *Receiver, g greeting) error {
	if err := g.answer(ctx, nil); err != nil {
		return err
	}
	d := newDuplex(g, &r.meter)
	d.in = g.afterHello
	return r.startDialogue(ctx, &recordConn{duplex: d})
}

// verifyHeld compares whole files with the offer. Only the sender can verify the start of a file, and
// it answers with the offset in start.
func (version1) verifyHeld(r *Receiver, candidates []item.Prefix) ([]item.Prefix, error) {
	differs := func(prefix item.Prefix) bool {
		in := r.items[prefix.Index]
		return prefix.Size == in.Size && prefix.Digest != in.offeredDigest
	}
	return slices.DeleteFunc(candidates, differs), nil
}

func (v version1) tellHeld(r *Receiver, held []item.Prefix) error {
	for _, prefix := range held {
		if prefix.Size == 0 {
			continue
		}
		if err := r.conn.write(recHave, v.marshalHave(prefix)); err != nil {
			return err
		}
	}
	return nil
}

func (v version1) receiveItems(r *Receiver) error {
	for _, in := range r.items {
		if in.Kind != Folder {
			if err := v.receiveItem(r, in); err != nil {
				return err
			}
		}
		if err := r.commit(in); err != nil {
			return err
		}
	}
	return r.readDone()
}

// receiveItem returns nil once the item is verified.
func (version1) receiveItem(r *Receiver, in *incomingItem) error {
	_, payload, err := r.conn.read(recStart)
	if err != nil {
		return err
	}
	f := wire.NewFields(payload)
	offset := f.Int64()
	continues := offset == in.Held
	startsOver := offset == 0 && !in.AlreadyStored
	if !f.Valid() || (!continues && !startsOver) {
		return wire.Violation("it starts a file where this end does not hold it")
	}
	if in.AlreadyStored {
		_, _, err := r.conn.read(recEnd)
		return err
	}
	if !continues {
		r.done -= in.Held
		r.store.Discard(&in.Entry)
	}
	if _, err := r.receiveContent(in, recData, recDeflate, recEnd); err != nil {
		return err
	}
	if in.Kind != Stream && in.Digest != in.offeredDigest {
		return r.discardMismatch(in)
	}
	return nil
}
