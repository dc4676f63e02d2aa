package pack

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"math/bits"
	"slices"

	"github.com/restic/chunker"

	"nfcsec/internal/transfer/item"
)

// A delta is only the changes of a file. Both ends cut their copy where its content says, so that an
// insertion moves no later cut. The receiver sends a short sum of each chunk, and the sender names
// those that it has too.

const (
	// polynomial is irreducible, of degree 53, and part of the framing.
	polynomial chunker.Pol = 0x39a9cc26d85bcd
	// A chunk has about 2^scale bytes, and at most eight times that.
	MinScale  = 9
	MaxScale  = 18
	MaxChunks = 1 << 17
	SumSize   = 6
	// minDeltaSize is the least that is worth an exchange of sums.
	minDeltaSize = 4 << 10
)

// Sum stands for a chunk.
type Sum [SumSize]byte

// A Salt goes into each Sum, so that one that collides by chance does not do so again.
type Salt [16]byte

func (s Salt) sum(chunk []byte) Sum {
	h := sha256.New()
	h.Write(s[:])
	h.Write(chunk)
	return Sum(h.Sum(nil))
}

// ScaleFor balances the sums against the data around each change. It returns zero if the sums of
// the old copy would cost more than a small share of the bytes that are due.
func ScaleFor(oldSize, due int64) int {
	if min(oldSize, due) < minDeltaSize {
		return 0
	}
	balanced := bits.Len64(uint64(oldSize))/2 - 1
	withinMaxChunks := bits.Len64(uint64(oldSize / MaxChunks))
	scale := min(max(MinScale, balanced, withinMaxChunks), MaxScale)
	costOfSums := (oldSize >> scale) * SumSize
	if costOfSums > due/16 {
		return 0
	}
	return scale
}

// A Cutter cuts data into chunks, and keeps its buffers from one file to the next.
type Cutter struct {
	chunker *chunker.Chunker
	buffer  []byte
}

func (c *Cutter) cut(r io.Reader, scale int, each func(chunk []byte) error) error {
	if c.chunker == nil {
		c.chunker = chunker.New(nil, polynomial)
	}
	average := uint(1) << scale
	c.chunker.ResetWithBoundaries(r, polynomial, average/2, 8*average)
	c.chunker.SetAverageBits(scale)
	for {
		chunk, err := c.chunker.Next(c.buffer)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		c.buffer = chunk.Data
		if err := each(chunk.Data); err != nil {
			return err
		}
	}
}

// Signature is what a sender learns of the receiver's old copy.
type Signature struct {
	Salt  Salt
	Scale int
	Sums  []Sum
}

// ChunkRun is neighbouring chunks of an old copy.
type ChunkRun struct {
	First, Count int
	Size         int64 // in bytes
}

// Delta passes r on in order: to sendCopy where the old copy has the same chunks, and else to sendData.
func (c *Cutter) Delta(ctx context.Context, r io.Reader, old Signature, sendData func([]byte) error, sendCopy func(ChunkRun) error) error {
	firstWithSum := make(map[Sum]int32, len(old.Sums))
	for i, sum := range slices.Backward(old.Sums) {
		firstWithSum[sum] = int32(i)
	}
	var run ChunkRun // not yet sent
	endRun := func() error {
		ended := run
		run = ChunkRun{First: ended.First + ended.Count}
		if ended.Count == 0 {
			return nil
		}
		return sendCopy(ended)
	}
	err := c.cut(r, old.Scale, func(chunk []byte) error {
		sum := old.Salt.sum(chunk)
		next := run.First + run.Count
		continuesRun := next < len(old.Sums) && old.Sums[next] == sum
		if !continuesRun || run.Size >= MaxWork {
			if err := endRun(); err != nil {
				return err
			}
			index, found := firstWithSum[sum]
			if !found {
				return sendData(chunk)
			}
			run.First = int(index)
		}
		run.Count++
		run.Size += int64(len(chunk))
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	return endRun()
}

// OldCopy is the file that an item replaces, cut into chunks. It is only ever read. The zero value
// has no chunks.
type OldCopy struct {
	cutter  *Cutter
	file    io.ReaderAt
	salt    Salt
	sums    []Sum
	offsets []int64 // of each chunk, and of the end
}

var (
	errStopCutting    = errors.New("no more chunks are needed")
	errOldCopyChanged = errors.New("the file that it replaces changed meanwhile")
)

// CutOldCopy cuts as much of a file as can be read, up to MaxChunks, and passes each chunk's sum to
// sendSum. It fails only if that does.
func (c *Cutter) CutOldCopy(ctx context.Context, file io.ReaderAt, size int64, salt Salt, scale int, sendSum func(Sum) error) (OldCopy, error) {
	old := OldCopy{cutter: c, file: file, salt: salt, offsets: []int64{0}}
	var end int64
	var sendErr error
	_ = c.cut(item.ReadPrefix(ctx, file, size), scale, func(chunk []byte) error {
		sum := salt.sum(chunk)
		end += int64(len(chunk))
		old.sums = append(old.sums, sum)
		old.offsets = append(old.offsets, end)
		sendErr = sendSum(sum)
		if sendErr != nil || len(old.sums) == MaxChunks {
			return errStopCutting
		}
		return nil
	})
	return old, sendErr
}

// Chunks returns how many there are.
func (o OldCopy) Chunks() int { return len(o.sums) }

// Chunk reads a chunk again, and fails if it has changed. The result is valid until the next call.
func (o OldCopy) Chunk(i int) ([]byte, error) {
	size := int(o.offsets[i+1] - o.offsets[i])
	chunk := slices.Grow(o.cutter.buffer[:0], size)[:size]
	o.cutter.buffer = chunk
	n, _ := o.file.ReadAt(chunk, o.offsets[i])
	if n < size || o.salt.sum(chunk) != o.sums[i] {
		return nil, errOldCopyChanged
	}
	return chunk, nil
}
