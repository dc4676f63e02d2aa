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

// affordableSums returns how many sums to ask for, given the data of a file that is due. With zero, the
// file goes as if there were no older copy.
func (s *Sender) affordableSums(out *outgoingItem, data io.Reader) (int, error) {
	if s.oldCopiesDue == 0 {
		return 0, nil
	}
	if !out.hasOldCopy {
		return 0, s.budget.Add(s.conn.ctx, data, 0)
	}
	s.oldCopiesDue--
	usual, most := pack.ExpectedSums(out.Size)
	if err := s.budget.Add(s.conn.ctx, data, most); err != nil {
		return 0, err
	}
	affordable := s.budget.Sums()
	if !s.conn.framing.limitsSums() && affordable < usual {
		return 0, nil
	}
	return affordable, nil
}

func (s *Sender) sendDelta(r io.Reader, maxSums int) error {
	old, err := s.requestSums(maxSums)
	if err != nil {
		return err
	}
	s.budget.Spend(len(old.Sums))
	sendCopy := func(run pack.ChunkRun) error {
		s.queued += run.Size
		s.conn.packer.AddItemBytes(run.Size)
		return s.conn.write(recCopy, wire.AppendNumbers(nil, int64(run.First), int64(run.Count)))
	}
	return s.cutter.Delta(s.conn.ctx, r, old, s.sendData, sendCopy)
}

var errBadSums = wire.Violation("its sums are invalid")

func (s *Sender) requestSums(maxSums int) (pack.Signature, error) {
	if err := s.conn.endTurn(recWant, marshalWant(s.conn.framing, maxSums)); err != nil {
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
	// The ones that are left for a second round have an old copy that is in use, or need no data.
	if r.secondRound {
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

// sendSums describes as much of the old copy as can be read, in no more sums than are wanted.
func (r *Receiver) sendSums(in *incomingItem, delta *incomingDelta, want []byte) error {
	maxSums, err := parseWant(r.conn.framing, want)
	if err != nil {
		return err
	}
	if err := r.conn.takeTurn(); err != nil {
		return err
	}
	delta.sumsSent = true
	payload := []byte{byte(in.deltaScale)}
	file, err := r.store.OpenExisting(&in.Entry)
	if err != nil {
		return r.conn.endTurn(recSums, payload) // with no sums, the whole file comes as data
	}
	delta.file = file
	size, _ := in.ExistingFileSize()
	old := pack.OldFile{Data: file, Size: size, Salt: pack.Salt(r.conn.id), MaxSums: maxSums}
	scale := r.cutter.FitScale(r.conn.ctx, old, in.deltaScale)
	payload[0] = byte(scale)

	sendSum := func(sum pack.Sum) error {
		payload = append(payload, sum[:]...)
		if len(payload) < 1+sumsInRecord*pack.SumSize {
			return nil
		}
		if err := r.conn.write(recSums, payload); err != nil {
			return err
		}
		payload = payload[:1]
		r.conn.startBusy()
		return nil
	}
	delta.oldCopy, err = r.cutter.CutOldCopy(r.conn.ctx, old, scale, sendSum)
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
		chunk, intact := old.Chunk(i)
		if !intact {
			in.copyChanged = true
		}
		if err := r.addData(in, chunk); err != nil {
			return err
		}
	}
	return r.conn.ctx.Err()
}
