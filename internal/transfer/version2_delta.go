package transfer

import (
	"io"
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
	sendCopy := func(run ChunkRun) error {
		s.conn.packer.AddItemBytes(run.Size)
		return s.conn.write(recCopy, AppendNumbers(nil, int64(run.First), int64(run.Count)))
	}
	return s.cutter.Delta(s.conn.ctx, r, old, s.sendData, sendCopy)
}

var errBadSums = Violation("its sums are invalid")

func (s *Sender) requestSums() (Signature, error) {
	if err := s.conn.endTurn(recWant, nil); err != nil {
		return Signature{}, err
	}
	old := Signature{Salt: Salt(s.conn.id)}
	for {
		_, payload, err := s.readAnswer(recSums)
		if err != nil {
			return Signature{}, err
		}
		f := NewFields(payload)
		old.Scale = int(f.Number(MaxScale))
		isLast := f.Len() != sumsInRecord*SumSize
		for f.Len() > 0 {
			old.Sums = append(old.Sums, Sum(f.Bytes(SumSize)))
		}
		if !f.Valid() || old.Scale < MinScale {
			return Signature{}, errBadSums
		}
		if len(old.Sums) > MaxChunks {
			return Signature{}, errBadSums
		}
		if isLast {
			return old, nil
		}
	}
}

// chooseOldCopies returns the files whose older copy is worth its sums, and notes a scale for each.
func (r *Receiver) chooseOldCopies() []Prefix {
	// The sums of an old copy tell much about it, so an unauthenticated peer gets none.
	if r.identity == "" {
		return nil
	}
	var chosen []Prefix
	for i, in := range r.items {
		oldSize, exists := in.ExistingFileSize()
		if in.Kind != File || !exists {
			continue
		}
		in.deltaScale = ScaleFor(oldSize, in.Size-in.Held)
		if in.deltaScale > 0 {
			chosen = append(chosen, Prefix{Index: i, Size: in.Size})
		}
	}
	return chosen
}

// incomingDelta is the older copy of the item that is arriving.
type incomingDelta struct {
	sumsSent bool
	file     io.Closer // nil unless it is open
	oldCopy  OldCopy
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

	sendSum := func(sum Sum) error {
		payload = append(payload, sum[:]...)
		if len(payload) < 1+sumsInRecord*SumSize {
			return nil
		}
		err := r.conn.write(recSums, payload)
		payload = payload[:1]
		return err
	}
	size, _ := in.ExistingFileSize()
	delta.oldCopy, err = r.cutter.CutOldCopy(r.conn.ctx, file, size, Salt(r.conn.id), in.deltaScale, sendSum)
	if err != nil {
		return err
	}
	return r.conn.endTurn(recSums, payload)
}

// copyChunks adds a run of the old copy's chunks to the new file.
func (r *Receiver) copyChunks(in *incomingItem, old OldCopy, payload []byte) error {
	f := NewFields(payload)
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
