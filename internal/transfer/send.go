package transfer

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"slices"
	"strings"
)

// Sender sends one Source, over as many sessions as it takes. It keeps its place in memory until
// Close, or until the context of the Run that began there ends.
type Sender struct {
	meter
	source   *Source
	compress bool
	version  byte

	begun bool
	peer  string // the Identity that first accepted
	final bool   // data has gone where it cannot be resumed

	w        *wire
	list     *manifest
	parcels  []*parcel // as in list
	lost     []error   // why some items are not sent
	block    []byte
	cutter   cutter
	deflater deflater
}

// A parcel is an item on its way.
type parcel struct {
	*origin
	held    int64     // bytes that the receiver has
	whole   bool      // it needs nothing
	old     bool      // it has an older copy
	hash    hash.Hash // of the first hashed bytes
	hashed  int64
	resumed int64
	skipped bool
}

func NewSender(source *Source, compress bool, o Observer) *Sender {
	return &Sender{meter: meter{Observer: o}, source: source, compress: compress, version: newest, block: make([]byte, maxRecord)}
}

// Resumable reports whether another session could go on where the last one broke off.
func (s *Sender) Resumable() bool { return !s.final || s.w.stillWaits() }

// Final reports whether data has gone where no later Sender could resume it.
func (s *Sender) Final() bool { return s.final }

// Close frees what a broken link has left waiting.
func (s *Sender) Close() { s.w.close() }

// Run returns nil only once the receiver has said that everything is stored.
func (s *Sender) Run(ctx context.Context, peer Peer) error {
	err := s.run(ctx, peer)
	if isAny(err, ErrFraming, ErrSource, ErrChanged, ErrOtherPeer) {
		peer.Abort(ctx, "the sender cannot go on")
	}
	if err != nil || len(s.lost) == 0 {
		return err
	}
	for _, err := range s.lost[1:] {
		s.warn(err)
	}
	all := len(s.source.origins)
	return fmt.Errorf("%w; %d of %d items are stored", s.lost[0], all-len(s.lost), all)
}

func (s *Sender) run(ctx context.Context, peer Peer) error {
	if s.begun && peer.Identity != s.peer {
		return ErrOtherPeer
	}
	l, err := greet(ctx, peer, s.version, sends, nil)
	if err != nil {
		return err
	}
	w, theirs := &wire{line: l}, state{}
	if l.meter = &s.meter; l.version > 1 {
		data, err := l.opening(ctx)
		if err == nil {
			theirs, err = parseState(data)
		}
		if err != nil {
			return err
		}
		if s.canResume(peer, theirs) {
			return s.w.resume(ctx, peer, theirs.received, func() { s.w.unsent = s.w.call(); s.noteResumed(theirs) })
		}
		rand.Read(l.id[:])
		l.unsent = l.call()
		w.packer = &packer{to: l.queue, meter: &s.meter, off: !s.compress}
	}
	if s.Close(); s.final {
		return errCannotRestart
	}
	s.w, l.wary = w, s.w != nil
	return w.start(ctx, func() error { return s.send(theirs.wantsTimes) })
}

// canResume reports whether both ends hold the same line, and no file has changed that it has yet to bring.
func (s *Sender) canResume(peer Peer, theirs state) bool {
	if !s.w.waitsFor(peer) || theirs.ticket != s.w.id.ticket() {
		return false
	}
	return !slices.ContainsFunc(s.parcels[min(theirs.item, len(s.parcels)):], func(p *parcel) bool {
		if p.Kind != File || p.skipped {
			return false
		}
		info, err := p.look()
		return err == nil && p.differs(info)
	})
}

func (s *Sender) noteResumed(theirs state) {
	if theirs.item < len(s.parcels) && theirs.held < s.parcels[theirs.item].Size {
		s.parcels[theirs.item].resumed = max(s.parcels[theirs.item].resumed, theirs.held)
	}
}

func (s *Sender) send(withTimes bool) error {
	if err := s.offer(withTimes); err != nil {
		return err
	}
	if err := s.sendItems(); err != nil {
		return err
	}
	if err := s.w.pass(recDone, nil); err != nil {
		return err
	}
	if _, _, err := s.answer(recReceipt); err != nil {
		return fmt.Errorf("no receipt came, so the data may not be stored: %w", err)
	}
	for _, p := range s.parcels {
		if !p.skipped {
			s.report(Result{Item: p.Item, Resumed: p.resumed})
		}
	}
	return nil
}

// offer lists what can still be read, and learns what the receiver holds of it.
func (s *Sender) offer(withTimes bool) error {
	s.list, s.parcels, s.lost = new(manifest), nil, nil
	for _, o := range s.source.origins {
		err := o.refresh(s.w.ctx)
		if err == nil {
			if err = s.list.add(&o.Item); err != nil {
				err = unsendable(o.path, err)
			}
		}
		if err != nil {
			s.lost = append(s.lost, err)
		} else {
			s.parcels = append(s.parcels, &parcel{origin: o})
		}
	}
	if err := s.w.ctx.Err(); err != nil {
		return err
	} else if len(s.parcels) == 0 {
		return s.lost[0]
	}
	for _, p := range s.parcels {
		record := p.marshal(withTimes)
		if s.w.version == 1 {
			record = p.marshal1()
		}
		if err := s.w.write(recItem, record); err != nil {
			return err
		}
	}
	if err := s.w.pass(recOffered, nil); err != nil {
		return err
	}
	flags, err := s.awaitAccept()
	if err != nil {
		return err
	}
	s.final = len(flags) == 0 || flags[0]&flagResumable == 0 || !s.parcels[0].named()
	s.begun, s.peer, s.w.final = true, s.w.peer.Identity, s.final
	var held int64
	for _, p := range s.parcels {
		held, p.resumed = held+p.held, p.held
	}
	s.begin(s.list, held)
	s.w.accepted()
	return nil
}

// answer reads one of the receiver's records, or its refusal.
func (s *Sender) answer(allowed ...recordType) (recordType, []byte, error) {
	kind, payload, err := s.w.read(append(allowed, recRefuse)...)
	if err == nil && kind == recRefuse {
		if len(payload) == 0 {
			return 0, nil, violation("its refusal has no reason")
		}
		err = &RefusedError{Reason: Reason(payload[0]), Text: string(payload[1:min(len(payload), 3*MaxName)])}
	}
	return kind, payload, err
}

// sendItems sends what the receiver lacks, and a check after each group of items.
func (s *Sender) sendItems() error {
	due := slices.DeleteFunc(slices.Clone(s.parcels), func(p *parcel) bool { return p.Kind == Folder || p.whole })
	if s.w.version == 1 {
		return s.sendItems1(due)
	}
	var group []holding
	var count, size int64
	for i, p := range due {
		end, check := recEnd, []byte(nil)
		switch err := s.sendContent(p); {
		case err == nil:
			group = append(group, holding{digest: p.Digest})
		case p.Kind == File && isAny(err, ErrSource, ErrChanged):
			end, p.skipped, s.lost = recSkip, true, append(s.lost, err)
		default:
			return err
		}
		if count, size = count+1, size+p.Size; i == len(due)-1 || count == maxGroup || size+due[i+1].Size > groupSize {
			check, group, count, size = s.w.id.check(group), nil, 0, 0
		}
		if err := s.w.write(end, check); err != nil {
			return err
		}
	}
	return nil
}

// sendContent sends the bytes of an item after those that are held.
func (s *Sender) sendContent(p *parcel) error {
	if p.held == 0 {
		p.hash = sha256.New()
	}
	defer func() { p.hash = nil }()
	var content io.ReaderAt = strings.NewReader(p.text)
	switch p.Kind {
	case Stream:
		return s.sendStream(p)
	case File:
		f, err := p.open()
		if err != nil {
			return err
		}
		defer f.Close()
		content = f
	}
	send, rest := s.sendAll, sourceReader{io.NewSectionReader(content, p.held, p.Size-p.held), p}
	if p.old {
		send = s.sendChanges
	}
	if err := send(rest); err != nil {
		return err
	}
	if digestOf(p.hash) != p.Digest {
		return fmt.Errorf("%s %w", p.path, ErrChanged)
	}
	return nil
}

// sourceReader hashes a parcel's data, and tells its failures from those of the link.
type sourceReader struct {
	r io.Reader
	p *parcel
}

func (r sourceReader) Read(b []byte) (int, error) {
	n, err := r.r.Read(b)
	if r.p.hash.Write(b[:n]); err != nil && !errors.Is(err, io.EOF) {
		err = unsendable(r.p.path, err)
	}
	return n, err
}

func (s *Sender) sendAll(r io.Reader) error {
	for {
		n, err := r.Read(s.block)
		if err := s.sendData(s.block[:n]); err != nil {
			return err
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (s *Sender) sendData(data []byte) (err error) {
	for piece := range slices.Chunk(data, maxRecord) {
		if s.w.version == 1 {
			err = s.sendData1(piece)
		} else {
			err = s.w.write(recData, piece)
		}
		if err != nil {
			break
		}
	}
	return err
}
