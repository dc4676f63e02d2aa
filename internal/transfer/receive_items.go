package transfer

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/pack"
	"nfcsec/internal/transfer/wire"
)

// receiveContent takes an item's data as it comes, in records of the allowed types. It returns the
// payload of the record that ends it.
func (r *Receiver) receiveContent(in *incomingItem, allowed ...recordType) ([]byte, error) {
	if in.Held == 0 {
		in.Hash = sha256.New()
	}
	defer func() { in.Hash = nil }()
	var delta incomingDelta
	defer delta.close()
	for {
		heldBefore := in.Held
		kind, payload, err := r.readContentRecord(in, allowed)
		if err != nil {
			return nil, err
		}
		whole := in.Kind == Stream || in.Held == in.Size
		broughtData := in.Held > heldBefore
		isKeepAlive := kind == recData && in.Kind == Stream
		switch {
		case kind == recEnd && whole:
			in.Size = in.Held
			in.Digest = item.DigestOf(in.Hash)
			return payload, r.flushOutput()
		case kind == recSkip && in.Kind == File:
			in.Skipped = true
			in.copyChanged = false
			return payload, r.flushOutput()
		case kind == recWant && in.deltaScale > 0 && !delta.sumsSent:
			err = r.sendSums(in, &delta, payload)
		case kind == recCopy:
			err = r.copyChunks(in, delta.oldCopy, payload)
		case !broughtData && !isKeepAlive:
			err = wire.Violation(fmt.Sprintf("record %02x came after %d bytes of an item", byte(kind), in.Held))
		}
		if err != nil {
			return nil, err
		}
	}
}

// readContentRecord adds a record that holds data to the item, and returns the payload of any other.
func (r *Receiver) readContentRecord(in *incomingItem, allowed []recordType) (recordType, []byte, error) {
	kind, body, err := r.conn.readHeader(allowed...)
	if err != nil {
		return 0, nil, err
	}
	switch kind {
	case recData:
		return kind, nil, r.addRecordData(in, body)
	case recDeflate:
		return kind, nil, pack.Inflate(body, func(data io.Reader) error { return r.addRecordData(in, data) })
	}
	payload, err := io.ReadAll(body)
	return kind, payload, err
}

// addRecordData adds the data of one record to an item, as it comes.
func (r *Receiver) addRecordData(in *incomingItem, data io.Reader) error {
	total := 0
	for {
		n, readErr := data.Read(r.buffer)
		total += n
		if total > maxRecord {
			return wire.Violation("a record expands past the limit")
		}
		if n > 0 {
			if err := r.addData(in, r.buffer[:n]); err != nil {
				return err
			}
		}
		if errors.Is(readErr, io.EOF) {
			return nil
		}
		if readErr != nil {
			return readErr
		}
	}
}

// addData is the one way in which bytes join an item.
func (r *Receiver) addData(in *incomingItem, data []byte) error {
	size := in.Held + int64(len(data))
	if in.Kind != Stream && size > in.Size {
		return wire.Violation("it sent more than it offered")
	}
	if err := item.CheckSize(size, r.to.MaxSize); err != nil {
		return err
	}
	if err := r.writeData(in, data); err != nil {
		return err
	}
	in.Hash.Write(data)
	in.Held = size
	r.currentHeld = size
	r.advance(int64(len(data)))
	r.conn.countProgress()
	return nil
}

func (r *Receiver) writeData(in *incomingItem, data []byte) error {
	if in.copyChanged {
		return nil // nothing can follow the gap
	}
	if r.store != nil {
		return r.store.Write(&in.Entry, data)
	}
	if r.spool != nil {
		_, err := r.spool.Write(data)
		return spoolError(err)
	}
	r.final = true
	r.conn.final = true
	_, err := r.to.Output.Write(data)
	return outputError(err)
}

// flushOutput follows each item. It does nothing if the items go elsewhere.
func (r *Receiver) flushOutput() error {
	if !r.goesToOutput() {
		return nil
	}
	return outputError(r.to.Output.Flush())
}

// discardMismatch discards an item whose check has failed, and returns the error for that.
func (r *Receiver) discardMismatch(in *incomingItem) error {
	if r.store != nil {
		r.store.Discard(&in.Entry)
	}
	return fmt.Errorf("%w: %q has another SHA-256", ErrDigest, in.Name)
}

// commit stores an item that is verified, and reports it unless an earlier offer has. It leaves
// one that must come again.
func (r *Receiver) commit(in *incomingItem) error {
	if in.copyChanged || in.unverified {
		r.store.SetAside(&in.Entry)
		return nil
	}
	earlier, seen := r.reported[in.Name]
	alreadyReported := seen && earlier == in.Digest
	result := Result{Item: in.Item, Resumed: in.Resumed}
	if r.store != nil {
		err := r.store.Commit(&in.Entry)
		if in.AlreadyStored && errors.Is(err, ErrChangedHere) {
			// A file that the first round stored is its user's to change.
			in.copyChanged = !r.secondRound || !alreadyReported
			return nil
		}
		if err != nil {
			return err
		}
		result.Path = item.LocalPath(r.to.Folder, in.Name)
	}
	if in.Skipped || alreadyReported {
		return nil
	}
	r.reported[in.Name] = in.Digest
	r.report(result)
	return nil
}
