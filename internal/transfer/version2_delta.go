package transfer

import (
	"io"

	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/pack"
	"nfcsec/internal/transfer/wire"
)

// For a file of which the receiver has an older copy, the sender asks for the sums of that copy's
// chunks. It then sends the file as data, and as copies of those chunks.

// sumsInRecord is how many every record but the last holds.
const sumsInRecord = 1 << 10

func (s *Sender) sendDelta(r io.Reader) error {
	old, err := s.requestSums()
	if err != nil {
		return err
	}
	sendCopy := func(run pack.ChunkRun) error {
		s.conn.packer.AddItemBytes(run.Size)
		return s.conn.write(recCopy, wire.AppendNumbers(nil, int64(run.First), int64(run.Count)))
	}
	return s.cutter.Delta(s.conn.ctx, r, old, s.sendData, sendCopy)
}

var errBadSums = wire.Violation("its sums are invalid")

func (s *Sender) requestSums() (pack.Signature, error) {
	if err := s.conn.endTurn(recWant, nil); err != nil {
		return pack.Signature{}, err
	}
	old := pack.Signature{Salt: pack.Salt(s.conn.id)}
	for {
		_, payload, err := s.readAnswer(recSums)
		if err != nil {
			return pack.Signature{}, err
		}
		f := wire.NewFields(payload)
		old.Scale = int(f.Number(pack.MaxScale))
		isLast := f.Len() != sumsInRecord*pack.SumSize
		for f.Len() > 0 {
			old.Sums = append(old.Sums, pack.Sum(f.Bytes(pack.SumSize)))
		}
		if !f.Valid() || old.Scale < pack.MinScale {
			return pack.Signature{}, errBadSums
		}
		if len(old.Sums) > pack.MaxChunks {
			return pack.Signature{}, errBadSums
		}
		if isLast {
			return old, nil
		}
	}
}

// chooseOldCopies returns the files whose older copy is worth its sums, and notes a scale for each.
func (r *Receiver) chooseOldCopies() []item.Prefix {
	// The sums of an old copy tell much about it, so an unauthenticated peer gets none.
	if r.identity == "" {
		return nil
	}
	var chosen []item.Prefix
	for i, in := range r.items {
		oldSize, exists := in.ExistingFileSize()
		if in.Kind != File || !exists {
			continue
		}
		in.deltaScale = pack.ScaleFor(oldSize, in.Size-in.Held)
		if in.deltaScale > 0 {
			chosen = append(chosen, item.Prefix{Index: i, Size: in.Size})
		}
	}
	return chosen
}

// incomingDelta is the older copy of the item that is arriving.
type incomingDelta struct {
	sumsSent bool
	file     io.Closer // nil unless it is open
	oldCopy  pack.OldCopy
}

func (d *incomingDelta) close() {
	if d.file != nil {
		d.file.Close()
	}
}

// sendSums describes as much of the old copy as can be read.
func (r *Receiver) sendSums(in *incomingItem, delta *incomingDelta) error {
	delta.sumsSent = true
	payload := []byte{byte(in.deltaScale)}
	file, err := r.store.OpenExisting(&in.Entry)
	if err != nil {
		return r.conn.endTurn(recSums, payload) // with no sums, the whole file comes as data
	}
	delta.file = file

	sendSum := func(sum pack.Sum) error {
		payload = append(payload, sum[:]...)
		if len(payload) < 1+sumsInRecord*pack.SumSize {
			return nil
		}
		err := r.conn.write(recSums, payload)
		payload = payload[:1]
		return err
	}
	size, _ := in.ExistingFileSize()
	delta.oldCopy, err = r.cutter.CutOldCopy(r.conn.ctx, file, size, pack.Salt(r.conn.id), in.deltaScale, sendSum)
	if err != nil {
		return err
	}
	return r.conn.endTurn(recSums, payload)
}

// copyChunks adds a run of the old copy's chunks to the new file.
func (r *Receiver) copyChunks(in *incomingItem, old pack.OldCopy, payload []byte) error {
	f := wire.NewFields(payload)
	first := int(f.Number(int64(old.Chunks())))
	count := int(f.Number(int64(old.Chunks() - first)))
	if count == 0 {
		f.Fail()
	}
	if err := f.End("a copy"); err != nil {
		return err
	}
	for i := first; i < first+count; i++ {
		if err := r.conn.ctx.Err(); err != nil {
			return err
		}
		chunk, err := old.Chunk(i)
		if err != nil {
			return in.StoreError(err)
		}
		if err := r.addData(in, chunk); err != nil {
			return err
		}
	}
	return r.conn.ctx.Err()
}
