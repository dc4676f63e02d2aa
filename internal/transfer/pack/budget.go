package pack

import (
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/andybalholm/brotli"
)

const (
	// sumsShare is the part of the data's own cost that sums may add: a sixteenth. That leaves room
	// within a tenth for data that the best quality packs better than estimateQuality does.
	sumsShare       = 16
	estimateQuality = 5
	// exchangeCost is about what asking for sums costs on the air, in bytes, besides the sums.
	exchangeCost = 100
	// firstCredit is the share of what any session costs before its data.
	firstCredit = 50
	// minSums is the fewest that are worth asking for.
	minSums = 4
)

// A Budget keeps the sums of older copies to a small share of what a transfer would cost with none.
// It learns that cost by compressing the files as one stream, as a Packer would.
type Budget struct {
	compress bool
	cost     byteCounter // of the files so far, at the least
	spent    int64

	brotli          *brotli.Writer
	block, previous []byte
}

type byteCounter int64

func (c *byteCounter) Write(b []byte) (int, error) {
	*c += byteCounter(len(b))
	return len(b), nil
}

// NewBudget returns a Budget for a Packer with the same setting.
func NewBudget(compress bool) *Budget { return &Budget{compress: compress} }

// Add adds the cost of a file's data. Of a long file, it reads no more than pays for so many sums.
func (b *Budget) Add(ctx context.Context, data io.Reader, wantedSums int) error {
	if b.block == nil {
		b.block = make([]byte, MaxBlock)
		b.brotli = brotli.NewWriterOptions(&b.cost, brotli.WriterOptions{Quality: estimateQuality, LGWin: windowBits})
	}
	// A file that fits the window is read whole, as it makes a later copy of itself cheap.
	for read := 0; read < 1<<windowBits || b.Sums() < wantedSums; read += len(b.block) {
		n, err := io.ReadFull(data, b.block)
		b.addBlock(b.block[:n])
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return nil
}

func (b *Budget) addBlock(block []byte) {
	if !b.compress {
		b.cost += byteCounter(len(block))
		return
	}
	if bytes.Equal(block, b.previous) {
		return // padding costs next to nothing, and there may be gigabytes of it
	}
	b.previous = append(b.previous[:0], block...)
	_, _ = b.brotli.Write(block) // a byteCounter cannot fail
	_ = b.brotli.Flush()
}

// Sums returns how many can be asked for now. It is zero if they are too few to be of use.
func (b *Budget) Sums() int {
	left := firstCredit + int64(b.cost)/sumsShare - b.spent - exchangeCost
	if left < minSums*SumSize {
		return 0
	}
	return int(min(left/SumSize, MaxChunks))
}

// Spend notes that so many sums have come.
func (b *Budget) Spend(sums int) { b.spent += exchangeCost + int64(sums)*SumSize }

// ExpectedSums returns how many an old copy of this size usually has at its finest scale, and how many at most.
func ExpectedSums(size int64) (usual, most int) {
	chunks := int(min(size>>finestScale(size), MaxChunks))
	return chunks * 2 / 3, min(2*chunks+1, MaxChunks)
}
