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
	scale := finestScale(oldSize)
	costOfSums := (oldSize >> scale) * SumSize
	if costOfSums > due/sumsShare {
		return 0
	}
	return scale
}

func finestScale(oldSize int64) int {
	balanced := bits.Len64(uint64(oldSize))/2 - 1
	withinMaxChunks := bits.Len64(uint64(oldSize / MaxChunks))
	return min(max(MinScale, balanced, withinMaxChunks), MaxScale)
}

// A Cutter cuts data into chunks, and keeps its buffers from one file to the next.
type Cutter struct {
	chunker   *chunker.Chunker
	buffer    []byte
	unmatched []byte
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
	// Chunks that the old copy lacks go together, as a header before each would spoil their compression.
	c.unmatched = c.unmatched[:0]
	endData := func() error {
		data := c.unmatched
		c.unmatched = data[:0]
		if len(data) == 0 {
			return nil
		}
		return sendData(data)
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
				c.unmatched = append(c.unmatched, chunk...)
				if len(c.unmatched) < MaxBlock {
					return nil
				}
				return endData()
			}
			run.First = int(index)
		}
		if err := endData(); err != nil {
			return err
		}
		run.Count++
		run.Size += int64(len(chunk))
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	if err := endData(); err != nil {
		return err
	}
	return endRun()
}

// OldCopy is the file that an item replaces, cut into chunks. It is only ever read. The zero value
// has no chunks.
type OldCopy struct {
	cutter *Cutter
	file   io.ReaderAt
	salt   Salt
	chunks []oldChunk
}

type oldChunk struct {
	sum    Sum
	size   int32
	offset int64
}

// OldFile is what an OldCopy is made from.
type OldFile struct {
	Data    io.ReaderAt
	Size    int64
	Salt    Salt
	MaxSums int
}

var errStopCutting = errors.New("no more chunks are needed")

// FitScale returns the finest scale, from this one on, at which MaxSums cover the whole file.
func (c *Cutter) FitScale(ctx context.Context, file OldFile, scale int) int {
	file.MaxSums++ // to tell a file that just fits from one that does not
	for ; scale < MaxScale; scale++ {
		mostChunks := file.Size>>(scale-1) + 1
		if mostChunks < int64(file.MaxSums) || file.MaxSums > MaxChunks {
			break
		}
		old, _ := c.CutOldCopy(ctx, file, scale, func(Sum) error { return nil })
		if old.Chunks() < file.MaxSums {
			break
		}
	}
	return scale
}

// CutOldCopy cuts as much of a file as can be read, up to MaxSums, and passes each chunk's sum to
// sendSum. It fails only if that does. A chunk that repeats the one before it is left out, so that
// padding takes one sum.
func (c *Cutter) CutOldCopy(ctx context.Context, file OldFile, scale int, sendSum func(Sum) error) (OldCopy, error) {
	old := OldCopy{cutter: c, file: file.Data, salt: file.Salt}
	var offset int64
	var sendErr error
	_ = c.cut(item.ReadPrefix(ctx, file.Data, file.Size), scale, func(data []byte) error {
		chunk := oldChunk{sum: file.Salt.sum(data), size: int32(len(data)), offset: offset}
		offset += int64(len(data))
		if count := len(old.chunks); count > 0 && old.chunks[count-1].sum == chunk.sum {
			return nil
		}
		old.chunks = append(old.chunks, chunk)
		sendErr = sendSum(chunk.sum)
		if sendErr != nil || len(old.chunks) == file.MaxSums {
			return errStopCutting
		}
		return nil
	})
	return old, sendErr
}

// Chunks returns how many there are.
func (o OldCopy) Chunks() int { return len(o.chunks) }

// Chunk reads a chunk again. If it is not intact, only the length of the data is right. The data is valid
// until the next call.
func (o OldCopy) Chunk(i int) (data []byte, intact bool) {
	chunk := o.chunks[i]
	data = slices.Grow(o.cutter.buffer[:0], int(chunk.size))[:chunk.size]
	o.cutter.buffer = data
	n, _ := o.file.ReadAt(data, chunk.offset)
	return data, n == len(data) && o.salt.sum(data) == chunk.sum
}
