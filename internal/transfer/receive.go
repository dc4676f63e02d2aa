package transfer

import (
	"bufio"
	"cmp"
	"compress/flate"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"

	"nfcsec/internal/safefile"
	"nfcsec/internal/sec"
)

// Output takes what has no name. Flush makes it as stored as it can be.
type Output interface {
	io.Writer
	Flush() error
}

// Destination says where a Receiver puts things.
type Destination struct {
	// Folder takes files and folders. If it is nil, the files go to Output, one after another.
	Folder    *os.Root
	Output    Output
	Overwrite bool
	// MaxSize bounds the bytes in one transfer; zero is no limit.
	MaxSize int64
}

func (d Destination) checkSize(size int64) error {
	if d.MaxSize > 0 && size > d.MaxSize {
		return fmt.Errorf("%w: the limit is %d bytes", ErrTooLarge, d.MaxSize)
	}
	return nil
}

// Receiver receives one transfer, over as many sessions as it takes.
type Receiver struct {
	meter
	to       Destination
	final    bool              // something has gone to Output, which cannot be taken back
	reported map[string]Digest // in an earlier session
	// admitted has the largest size that any session has let in under each name, all from peer.
	admitted map[string]int64
	peer     string

	w        *wire
	store    *store
	block    []byte
	packed   *bufio.Reader
	unpacker io.ReadCloser
}

func NewReceiver(to Destination, o Observer) *Receiver {
	return &Receiver{
		meter: meter{Observer: o}, to: to, reported: map[string]Digest{}, admitted: map[string]int64{},
		block: make([]byte, encSize), packed: bufio.NewReader(nil), unpacker: flate.NewReader(nil),
	}
}

// Resumable reports whether another session could go on where the last one broke off.
func (r *Receiver) Resumable() bool { return !r.final }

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
	// It is the sender's turn, so only ERROR can stop it. That is in the clear, and names no file.
	for _, cause := range []error{ErrStore, ErrExists, ErrTooLarge, ErrDigest, ErrName, ErrFraming, ErrOtherPeer} {
		if errors.Is(err, cause) {
			peer.Abort(ctx, publicText(cause))
			break
		}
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

func (r *Receiver) run(ctx context.Context, peer Peer) (err error) {
	if len(r.admitted) > 0 && peer.Identity != r.peer {
		return ErrOtherPeer
	}
	r.peer = peer.Identity
	if r.w, err = greet(ctx, peer, receives); err != nil {
		return err
	}
	items, places, err := r.consider(ctx, peer)
	if err != nil {
		return err
	}
	for i, item := range items {
		if err := r.receiveItem(ctx, item, places[i]); err != nil {
			return err
		}
	}
	if _, _, err := r.w.read(recDone); err != nil {
		return err
	}
	_ = r.w.pass(recReceipt, nil)
	return nil
}

// consider reads the offer, and accepts or refuses it whole before anything is stored.
func (r *Receiver) consider(ctx context.Context, peer Peer) ([]Item, []place, error) {
	var m manifest
	var objection error
	for count := 0; ; count++ {
		kind, payload, err := r.w.read(recItem, recOffered)
		if err != nil {
			return nil, nil, err
		}
		if kind == recOffered {
			break
		}
		item, err := parseItem(payload)
		if err != nil || count > MaxItems {
			return nil, nil, cmp.Or(err, objection)
		}
		if objection == nil {
			objection = cmp.Or(m.add(item), r.to.checkSize(m.size))
		}
	}
	if objection == nil && len(m.items) == 0 {
		return nil, nil, violation("it offers nothing")
	}
	if objection == nil {
		objection = r.admit(m.items)
	}
	r.store = nil
	if objection == nil && r.to.Folder != nil && m.items[0].named() {
		r.store = &store{root: r.to.Folder, peer: peer.Identity, overwrite: r.to.Overwrite}
	}
	places := make([]place, len(m.items))
	for i := 0; i < len(places) && r.store != nil && objection == nil; i++ {
		places[i], objection = r.store.survey(ctx, m.items[i])
	}
	if objection != nil {
		return nil, nil, r.refuse(objection)
	}
	return m.items, places, r.accept(m.items, places)
}

// admit applies the limits to all sessions together, so that breaking the link gains a peer no room.
func (r *Receiver) admit(items []Item) error {
	for _, item := range items {
		r.admitted[item.Name] = max(r.admitted[item.Name], item.Size)
	}
	if len(r.admitted) > MaxItems {
		return errTooMany
	}
	var total int64
	for _, size := range r.admitted {
		total += size
	}
	return r.to.checkSize(total)
}

func (r *Receiver) refuse(why error) error {
	reason := CannotStore
	for cause, code := range map[error]Reason{ErrExists: NameTaken, ErrTooLarge: OverLimit, ErrName: BadName} {
		if errors.Is(why, cause) {
			reason = code
		}
	}
	_ = r.w.pass(recRefuse, append([]byte{byte(reason)}, why.Error()...))
	return why
}

func (r *Receiver) accept(items []Item, places []place) error {
	had := make([]holding, len(items))
	for i, p := range places {
		if had[i] = p.holding; p.size > 0 {
			if err := r.w.write(recHave, p.marshal(i)); err != nil {
				return err
			}
		}
	}
	if r.store != nil {
		r.store.dropOutdated(items)
	}
	r.begin(items, had)
	return r.w.pass(recAccept, []byte{flagIf(r.store != nil, flagResumable)})
}

func (r *Receiver) receiveItem(ctx context.Context, item Item, p place) (err error) {
	result := Result{Item: item}
	switch {
	case item.Kind != Folder:
		result, err = r.receiveData(ctx, item, p)
	case r.store != nil:
		err = r.store.makeFolder(item)
	}
	if before, ok := r.reported[item.Name]; err == nil && (!ok || before != item.Digest) {
		r.reported[item.Name] = item.Digest
		r.report(result)
	}
	return err
}

func (r *Receiver) receiveData(ctx context.Context, item Item, p place) (Result, error) {
	_, start, err := r.w.read(recStart)
	if err != nil {
		return Result{}, err
	}
	result := Result{Item: item}
	if len(start) == 8 {
		result.Resumed = int64(binary.BigEndian.Uint64(start))
	}
	if len(start) != 8 || result.Resumed != p.size && (result.Resumed != 0 || p.complete) {
		return result, violation("it starts a file where this end does not hold it")
	}
	r.done -= p.size - result.Resumed
	switch {
	case r.store == nil:
		return r.toOutput(item)
	case p.complete:
		_, _, err := r.w.read(recEnd)
		return result, err
	}
	in, err := r.store.open(item, result.Resumed)
	if err != nil {
		return result, err
	}
	if _, err = r.copyData(in, item, result.Resumed); err == nil {
		err = in.commit(ctx)
	}
	if err != nil {
		// What came before a broken link or a full disk is good. What came before a failed check is not kept.
		in.abandon(ctx.Err() != nil || !suspect(err))
	}
	return result, err
}

func suspect(err error) bool { return sec.Refused(err) || errors.Is(err, ErrFraming) }

// outputWriter marks the point of no return.
type outputWriter struct{ *Receiver }

func (w outputWriter) Write(p []byte) (int, error) {
	w.final = true
	n, err := w.to.Output.Write(p)
	return n, outputError(err)
}

func outputError(err error) error {
	if err != nil && !errors.Is(err, context.Canceled) {
		return fmt.Errorf("%w the output: %w", ErrStore, safefile.Cause(err))
	}
	return err
}

func (r *Receiver) toOutput(item Item) (Result, error) {
	hash := sha256.New()
	size, err := r.copyData(io.MultiWriter(hash, outputWriter{r}), item, 0)
	if digest := Digest(hash.Sum(nil)); item.Kind == Stream {
		item.Size, item.Digest = size, digest
	} else if err == nil && digest != item.Digest {
		err = fmt.Errorf("%w: it has another SHA-256", ErrDigest)
	}
	return Result{Item: item}, cmp.Or(err, outputError(r.to.Output.Flush()))
}

// copyData writes an item's data as it comes, up to its end record, and returns its whole size.
func (r *Receiver) copyData(to io.Writer, item Item, size int64) (int64, error) {
	for {
		kind, body, err := r.w.header()
		var data io.Reader = body
		switch {
		case err != nil:
			return size, err
		case kind == recEnd && body.N == 0 && (item.Kind == Stream || size == item.Size):
			return size, nil
		case kind == recDeflate:
			r.packed.Reset(body)
			_ = r.unpacker.(flate.Resetter).Reset(r.packed, nil) // it cannot fail
			data = r.unpacker
		case kind != recData:
			return size, violation(fmt.Sprintf("record %02x came after %d bytes of an item", byte(kind), size))
		}
		n, err := r.copyRecord(to, data, item, size)
		if size += n; err != nil {
			return size, err
		}
		// Only an idle stream may send a record that brings nothing.
		if body.N > 0 || kind == recDeflate && r.packed.Buffered() > 0 || n == 0 && (item.Kind != Stream || kind != recData) {
			return size, violation("a record is empty, or has bytes left over")
		}
	}
}

func (r *Receiver) copyRecord(to io.Writer, data io.Reader, item Item, before int64) (copied int64, err error) {
	for {
		n, err := data.Read(r.block)
		copied += int64(n)
		if copied > maxRecord || item.Kind != Stream && before+copied > item.Size {
			return 0, violation("it sent more than it offered, or a record that expands past the limit")
		}
		if err := r.to.checkSize(before + copied); err != nil {
			return 0, err
		}
		if n > 0 {
			if _, err := to.Write(r.block[:n]); err != nil {
				return 0, err
			}
			r.advance(n)
		}
		_, corrupt := errors.AsType[flate.CorruptInputError](err)
		switch {
		case errors.Is(err, io.EOF):
			return copied, nil
		case corrupt, errors.Is(err, io.ErrUnexpectedEOF):
			return 0, violation("a compressed record is corrupt")
		case err != nil:
			return 0, err
		}
	}
}
