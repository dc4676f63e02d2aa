package transfer

import (
	"bytes"
	"cmp"
	"compress/flate"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"io"
	"os"
	"slices"
	"time"
)

const (
	// flushDelay is how long the data of a quiet stream may wait for more.
	flushDelay = 50 * time.Millisecond
	// keepAlive is how often an idle stream shows the receiver that it is still there.
	keepAlive = 400 * time.Millisecond
	// maxSkip is the most blocks that go untried after data has proved incompressible.
	maxSkip = 8
)

// Sender sends one Source, over as many sessions as it takes.
type Sender struct {
	meter
	source   *Source
	compress bool

	begun   bool
	peer    string // the Identity that first accepted
	final   bool   // data has gone where it cannot be resumed
	resumed []int64

	w          *wire
	hash       hash.Hash // of the item so far
	block      []byte
	packer     *flate.Writer
	packed     bytes.Buffer
	skip, wait int
}

func NewSender(source *Source, compress bool, o Observer) *Sender {
	return &Sender{meter: meter{Observer: o}, source: source, compress: compress, hash: sha256.New(), block: make([]byte, maxRecord)}
}

// Resumable reports whether another session could go on where the last one broke off.
func (s *Sender) Resumable() bool { return !s.final }

// Run returns nil only once the receiver has said that everything is stored.
func (s *Sender) Run(ctx context.Context, peer Peer) error {
	err := s.run(ctx, peer)
	if errors.Is(err, ErrFraming) || errors.Is(err, ErrSource) || errors.Is(err, ErrChanged) || errors.Is(err, ErrOtherPeer) {
		peer.Abort(ctx, "the sender cannot go on")
	}
	return err
}

func (s *Sender) run(ctx context.Context, peer Peer) (err error) {
	if s.begun && peer.Identity != s.peer {
		return ErrOtherPeer
	}
	if err := s.source.refresh(ctx); err != nil {
		return err
	}
	if s.w, err = greet(ctx, peer, sends); err != nil {
		return err
	}
	items := s.source.items
	had, err := s.offer(items)
	if err != nil {
		return err
	}
	s.begun, s.peer, s.resumed = true, peer.Identity, make([]int64, len(items))
	s.begin(items, had)
	for i := range items {
		if err := s.sendItem(ctx, i, had[i]); err != nil {
			return err
		}
	}
	if err := s.w.pass(recDone, nil); err != nil {
		return err
	}
	if _, _, err := s.answer(recReceipt); err != nil {
		return fmt.Errorf("no receipt came, so the data may not be stored: %w", err)
	}
	for i, item := range items {
		s.report(Result{Item: item, Resumed: s.resumed[i]})
	}
	return nil
}

// offer returns what the receiver holds of each item.
func (s *Sender) offer(items []Item) ([]holding, error) {
	for _, item := range items {
		if err := s.w.write(recItem, item.marshal()); err != nil {
			return nil, err
		}
	}
	if err := s.w.pass(recOffered, nil); err != nil {
		return nil, err
	}
	had := make([]holding, len(items))
	for range len(items) + 1 {
		kind, payload, err := s.answer(recHave, recAccept)
		if err != nil {
			return nil, err
		}
		if kind == recAccept {
			s.final = len(payload) == 0 || payload[0]&flagResumable == 0 || !items[0].named()
			return had, nil
		}
		i, h, err := parseHolding(payload, items)
		if err != nil {
			return nil, err
		}
		had[i] = h
	}
	return nil, violation("it holds more items than were offered")
}

// answer reads one of the receiver's records, or its refusal.
func (s *Sender) answer(allowed ...recordType) (recordType, []byte, error) {
	kind, payload, err := s.w.read(append(allowed, recRefuse)...)
	if err == nil && kind == recRefuse {
		if len(payload) == 0 {
			return 0, nil, violation("its refusal has no reason")
		}
		err = &RefusedError{Reason: Reason(payload[0]), Text: string(payload[1:min(len(payload), 2*MaxName)])}
	}
	return kind, payload, err
}

func (s *Sender) sendItem(ctx context.Context, i int, had holding) (err error) {
	item, from := &s.source.items[i], s.source.origins[i]
	s.hash.Reset()
	s.skip, s.wait = 0, 0
	switch item.Kind {
	case Folder:
		return nil
	case File:
		s.resumed[i], err = s.sendFile(ctx, *item, from.path, had)
	case Text:
		err = s.start(0)
		for block := range slices.Chunk([]byte(from.text), maxRecord) {
			if err == nil {
				err = s.sendBlock(block)
			}
		}
	case Stream:
		if err = s.start(0); err == nil {
			err = s.sendStream(ctx, from.reader)
		}
		item.Size, item.Digest = s.done, Digest(s.hash.Sum(nil))
	}
	if err != nil {
		return err
	}
	return s.w.write(recEnd, nil)
}

func (s *Sender) start(offset int64) error {
	return s.w.write(recStart, binary.BigEndian.AppendUint64(nil, uint64(offset)))
}

// sendFile goes on after what the receiver holds, if that really is the start of the file.
func (s *Sender) sendFile(ctx context.Context, item Item, path string, had holding) (offset int64, err error) {
	f, err := os.Open(path)
	if err != nil {
		return 0, unsendable(path, err)
	}
	defer f.Close()
	if _, err := io.Copy(s.hash, interruptible{ctx, io.NewSectionReader(f, 0, had.size)}); err != nil {
		return 0, cmp.Or(ctx.Err(), unsendable(path, err))
	}
	if offset = had.size; Digest(s.hash.Sum(nil)) != had.digest {
		s.hash.Reset()
		s.done, offset = s.done-had.size, 0
	}
	if err := s.start(offset); err != nil {
		return 0, err
	}
	for rest := io.NewSectionReader(f, offset, item.Size-offset); ; {
		n, err := io.ReadFull(rest, s.block)
		if n == 0 && errors.Is(err, io.EOF) {
			break
		}
		if err != nil && !errors.Is(err, io.ErrUnexpectedEOF) {
			return 0, unsendable(path, err)
		}
		if err := s.sendBlock(s.block[:n]); err != nil {
			return 0, err
		}
	}
	if Digest(s.hash.Sum(nil)) != item.Digest {
		return 0, fmt.Errorf("%s %w", path, ErrChanged)
	}
	return offset, nil
}

func (s *Sender) sendStream(ctx context.Context, r io.Reader) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	chunks := readAhead(ctx, r)
	for flushAt := time.Now().Add(flushDelay); ; {
		c, ok := nextChunk(ctx, chunks, time.Until(flushAt))
		var err error
		switch {
		case !ok:
			if len(s.w.out) == 0 {
				err = s.w.write(recData, nil)
			}
			err, flushAt = cmp.Or(err, ctx.Err(), s.w.flush()), time.Now().Add(keepAlive)
		case len(c.data) > 0:
			if len(s.w.out) == 0 {
				flushAt = time.Now().Add(flushDelay)
			}
			err = s.sendBlock(c.data)
		}
		switch {
		case err != nil:
			return err
		case errors.Is(c.err, io.EOF):
			return nil
		case c.err != nil:
			return unsendable("the stream", c.err)
		}
	}
}

// nextChunk prefers a chunk that is ready to a wait that is over.
func nextChunk(ctx context.Context, chunks <-chan chunk, wait time.Duration) (chunk, bool) {
	if len(chunks) > 0 {
		return <-chunks, true
	}
	select {
	case c := <-chunks:
		return c, true
	case <-time.After(wait):
	case <-ctx.Done():
	}
	return chunk{}, false
}

func (s *Sender) sendBlock(block []byte) error {
	s.hash.Write(block)
	if packed := s.pack(block); packed != nil {
		err := s.w.write(recDeflate, packed)
		if err == nil {
			s.advance(len(block))
		}
		return err
	}
	// In pieces, so that progress shows evenly.
	for piece := range slices.Chunk(block, 2*encSize) {
		if err := s.w.write(recData, piece); err != nil {
			return err
		}
		s.advance(len(piece))
	}
	return nil
}

// pack returns nil unless compressing a block saves something. Each block stands alone, so that
// a transfer can resume anywhere.
func (s *Sender) pack(block []byte) []byte {
	if s.wait--; !s.compress || s.wait >= 0 || len(block) < 128 {
		return nil
	}
	if s.packer == nil {
		s.packer, _ = flate.NewWriter(nil, flate.DefaultCompression) // the level is valid
	}
	s.packed.Reset()
	s.packer.Reset(&s.packed)
	_, _ = s.packer.Write(block) // a Buffer cannot fail
	s.packer.Close()
	if s.packed.Len() < len(block)-len(block)/32 {
		s.skip = 0
		return s.packed.Bytes()
	}
	s.wait, s.skip = s.skip, min(2*s.skip+1, maxSkip)
	return nil
}
