package transfer

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"io/fs"

	"nfcsec/internal/safefile"
)

// An arrival is an item on its way in.
type arrival struct {
	Item
	resumed int64
	offered Digest      // version 1 only
	there   fs.FileInfo // what has its name, if anything
	same    bool        // that is this very file
	scale   int         // of the chunks of that file, if it serves as an old copy
	held    int64
	hash    hash.Hash // of what is held
	part    *partial
	skipped bool // by the sender
}

// mismatch discards an item whose check has failed.
func (r *Receiver) mismatch(a *arrival) error {
	if r.store != nil {
		r.store.discard(a)
	}
	return fmt.Errorf("%w: %q has another SHA-256", ErrDigest, a.Name)
}

// receiveItems settles items in the order of the list, each once the check that covers it has come.
func (r *Receiver) receiveItems() error {
	var group []holding
	unchecked, settled := 0, 0
	for i, a := range r.arrivals {
		r.at, r.atHeld = i, a.held
		var check []byte
		var err error
		switch {
		case a.Kind == Folder:
		case r.w.version == 1:
			err = r.receiveItem1(a)
		case !a.same && (a.held == 0 || a.held < a.Size):
			check, err = r.receiveContent(a, recData, recWant, recCopy, recEnd, recSkip)
			if unchecked++; !a.skipped {
				group = append(group, holding{index: i, digest: a.Digest})
			}
		}
		switch {
		case err != nil:
			return err
		case len(check) == 0 && unchecked == maxGroup:
			return violation("too many items came without a check")
		case len(check) == 0 && unchecked > 0:
			continue
		case len(check) > 0 && !bytes.Equal(check, r.w.id.check(group)):
			err = violation("a check covers nothing")
			for _, h := range group {
				err = r.mismatch(r.arrivals[h.index])
			}
			if len(group) > 1 {
				err = fmt.Errorf("%w, or one of the %d files before it has", err, len(group)-1)
			}
			return err
		}
		for group, unchecked = nil, 0; settled <= i; settled++ {
			if err := r.settle(r.arrivals[settled]); err != nil {
				return err
			}
		}
	}
	if r.at, r.atHeld = len(r.arrivals), 0; unchecked > 0 {
		return violation("the last item has no check")
	}
	return nil
}

// settle stores and reports an item that is verified.
func (r *Receiver) settle(a *arrival) error {
	if r.store != nil {
		if err := r.store.settle(a); err != nil {
			return err
		}
	}
	if before, ok := r.reported[a.Name]; !a.skipped && (!ok || before != a.Digest) {
		r.reported[a.Name] = a.Digest
		result := Result{Item: a.Item, Resumed: a.resumed}
		if r.store != nil {
			result.Path = within(r.to.Folder, a.Name)
		}
		r.report(result)
	}
	return nil
}

// receiveContent takes an item's data as it comes, and returns the payload of the record that ends it.
func (r *Receiver) receiveContent(a *arrival, allowed ...recordType) ([]byte, error) {
	if a.held == 0 {
		a.hash = sha256.New()
	}
	var old oldCopy
	defer func() {
		if a.hash = nil; old.file != nil {
			old.file.Close()
		}
	}()
	for {
		kind, body, err := r.w.header(allowed...)
		before := a.held
		var payload []byte
		switch {
		case err != nil:
		case kind == recData:
			err = r.takeAll(a, body)
		case kind == recDeflate:
			err = r.inflate(a, body)
		default:
			payload, err = io.ReadAll(body)
		}
		switch {
		case err != nil:
		case kind == recEnd && (a.Kind == Stream || a.held == a.Size), kind == recSkip && a.Kind == File:
			if a.skipped = kind == recSkip; !a.skipped {
				a.Size, a.Digest = a.held, digestOf(a.hash)
			}
			if r.store == nil {
				err = outputError(r.to.Output.Flush())
			}
			return payload, err
		case kind == recWant && a.scale > 0 && old.offsets == nil:
			err = r.sendSums(a, &old)
		case kind == recCopy:
			err = r.copyChunks(a, &old, payload)
		case a.held == before && (kind != recData || a.Kind != Stream): // only an idle stream may bring nothing
			err = violation(fmt.Sprintf("record %02x came after %d bytes of an item", byte(kind), a.held))
		}
		if err != nil {
			return nil, err
		}
	}
}

// takeAll takes the data of one record.
func (r *Receiver) takeAll(a *arrival, data io.Reader) error {
	for total := 0; ; {
		n, err := data.Read(r.block)
		if total += n; total > maxRecord {
			return violation("a record expands past the limit")
		}
		if n > 0 {
			if err := r.take(a, r.block[:n]); err != nil {
				return err
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (r *Receiver) take(a *arrival, data []byte) error {
	size := a.held + int64(len(data))
	err := r.to.checkSize(size)
	switch {
	case a.Kind != Stream && size > a.Size:
		return violation("it sent more than it offered")
	case err != nil:
	case r.store != nil:
		err = r.store.write(a, data)
	default:
		r.final, r.w.final = true, true
		_, err = r.to.Output.Write(data)
		err = outputError(err)
	}
	if err != nil {
		return err
	}
	a.hash.Write(data)
	a.held, r.atHeld = size, size
	r.advance(int64(len(data)))
	r.w.count()
	return nil
}

func outputError(err error) error {
	if err != nil && !errors.Is(err, context.Canceled) {
		return fmt.Errorf("%w the output: %w", ErrStore, safefile.Cause(err))
	}
	return err
}
