// Package pack makes a transfer's data smaller: by compressing it, and by sending only what an older
// copy of a file lacks. It knows nothing of records, turns or sessions.
package pack

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress"
)

// A Packer cuts its input into blocks, each of which travels as one frame. A frame's header is a
// varint of its length times four, plus one of these kinds.
const (
	FramePlain   = iota
	FrameRestart // begins a Brotli stream
	FrameMore    // goes on with it
)

const (
	// Blocks start small in every turn, so that the link has work at once.
	firstBlock = 8 << 10
	MaxBlock   = 128 << 10
	maxFrame   = MaxBlock + 1<<10
	// minPacked is the least that is worth a compressor's memory and headers.
	minPacked = 48
	// pieceSize is how much of a frame is sent between two reports of progress.
	pieceSize = 1 << 10

	windowBits    = 21
	maxWindowBits = 22

	// A few bytes on the air can stand for minutes of writing and syncing, which would pass for
	// silence. So the sender waits for the receiver each time it has given it MaxWork bytes to write.
	MaxWork = 4 << 20
)

// qualities are Brotli's, in the order in which a Packer falls back on them.
var qualities = []int{10, 7, 5, 2}

const (
	// randomDataQuality is for data that looks random, in which only repeats can be found.
	randomDataQuality = 5
	// maxLag is how far the compressor may fall behind the link before its quality is lowered.
	maxLag = 250 * time.Millisecond
	// maxRadioRate, in bytes a second, is above 424 kbit/s, so a faster link must be simulated. A transfer
	// of up to smallTransfer bytes is packed for that as for a real link of typicalRate.
	maxRadioRate  = 64_000
	typicalRate   = 10_000
	smallTransfer = 2 << 20
)

// Sink takes a Packer's frames.
type Sink interface {
	// Send takes a piece of a frame. With wait, it returns only once the receiver has read that far.
	Send(piece []byte, wait bool) error
	// Advance is told how many bytes of items the last piece stood for.
	Advance(n int64)
	// TransferSize returns the bytes in the whole transfer, as far as they are known.
	TransferSize() int64
}

// A Packer compresses each block while the one before it is on the air.
type Packer struct {
	sink     Sink
	compress bool

	block      []byte
	blockLimit int
	itemBytes  int64 // that the block stands for
	work       int64 // for the receiver, since it was last waited for
	ready      frame // made and not yet sent

	brotli      *brotli.Writer
	compressed  bytes.Buffer
	quality     int // of the Brotli stream
	brotliInput int // bytes that the Brotli stream has taken
	fallbacks   int // an index of qualities: the best that is still allowed
	lag         time.Duration
}

type frame struct {
	data      []byte
	itemBytes int64
	waitAfter bool // the receiver is waited for after it
	packTime  time.Duration
}

// NewPacker returns a Packer that makes only plain frames unless compress is set.
func NewPacker(sink Sink, compress bool) *Packer {
	return &Packer{sink: sink, compress: compress, blockLimit: firstBlock}
}

// Add queues bytes. If they are an item's data, they count as progress once they are sent.
func (p *Packer) Add(b []byte, isItemData bool) error {
	for len(b) > 0 {
		n := min(len(b), p.blockLimit-len(p.block))
		p.block = append(p.block, b[:n]...)
		b = b[n:]
		if isItemData {
			p.AddItemBytes(int64(n))
		}
		if len(p.block) < p.blockLimit && p.work < MaxWork {
			continue
		}
		if err := p.sendAndPack(); err != nil {
			return err
		}
		p.blockLimit = min(2*p.blockLimit, MaxBlock)
	}
	return nil
}

// AddItemBytes makes the current block stand for n more bytes of items.
func (p *Packer) AddItemBytes(n int64) {
	p.itemBytes += n
	p.AddWork(n)
}

// AddWork notes that the current block gives the receiver as much to do as writing n more bytes.
func (p *Packer) AddWork(n int64) { p.work += n }

// Flush passes all that is queued to the Sink.
func (p *Packer) Flush() error {
	p.blockLimit = firstBlock
	for len(p.block) > 0 || len(p.ready.data) > 0 {
		if err := p.sendAndPack(); err != nil {
			return err
		}
	}
	return nil
}

// sendAndPack sends the frame that is ready, and meanwhile packs the block into the next one.
func (p *Packer) sendAndPack() error {
	began := time.Now()
	next := make(chan frame, 1)
	go func() {
		data := p.packBlock()
		next <- frame{data: data, itemBytes: p.itemBytes, waitAfter: p.work >= MaxWork, packTime: time.Since(began)}
	}()
	sent := p.ready
	err := p.send(sent)
	sendTime := time.Since(began)

	p.ready = <-next
	p.block = p.block[:0]
	p.itemBytes = 0
	if p.ready.waitAfter {
		p.work = 0
	}
	if len(sent.data) > 0 {
		p.adaptQuality(len(sent.data), sendTime, p.ready.packTime)
	}
	return err
}

// send passes a frame on in pieces, so that progress shows evenly.
func (p *Packer) send(f frame) error {
	bytesLeft := int64(len(f.data))
	itemBytesLeft := f.itemBytes
	for piece := range slices.Chunk(f.data, pieceSize) {
		share := itemBytesLeft * int64(len(piece)) / bytesLeft
		itemBytesLeft -= share
		bytesLeft -= int64(len(piece))
		if err := p.sink.Send(piece, f.waitAfter && bytesLeft == 0); err != nil {
			return err
		}
		p.sink.Advance(share)
	}
	return nil
}

// adaptQuality falls back to a lower quality once the link has had to wait for the compressor.
func (p *Packer) adaptQuality(frameSize int, sendTime, packTime time.Duration) {
	timeAt := func(rate time.Duration) time.Duration { return time.Duration(frameSize) * time.Second / rate }
	simulated := sendTime < timeAt(maxRadioRate)
	if simulated && p.sink.TransferSize() <= smallTransfer {
		sendTime = timeAt(typicalRate)
	}
	p.lag = max(p.lag+packTime-sendTime, 0)
	if p.lag > maxLag {
		p.fallbacks = min(p.fallbacks+1, len(qualities)-1)
		p.lag = 0
	}
}

// packBlock returns the block as a frame, or nil if it is empty.
func (p *Packer) packBlock() []byte {
	if len(p.block) == 0 {
		return nil
	}
	if !p.compress || len(p.block) < minPacked {
		return MarshalFrame(FramePlain, p.block)
	}
	kind := FrameMore
	if quality := p.chooseQuality(); quality != p.quality {
		kind = FrameRestart
		p.restartBrotli(quality)
	}
	p.compressed.Reset()
	_, _ = p.brotli.Write(p.block) // a Buffer cannot fail
	_ = p.brotli.Flush()
	p.brotliInput += len(p.block)
	return MarshalFrame(kind, p.compressed.Bytes())
}

// MarshalFrame puts a frame's header before its data.
func MarshalFrame(kind int, data []byte) []byte {
	header := binary.AppendUvarint(nil, uint64(len(data)<<2|kind))
	return append(header, data...)
}

func (p *Packer) restartBrotli(quality int) {
	options := brotli.WriterOptions{Quality: quality, LGWin: windowBits}
	if quality == qualities[0] {
		options.LGWin-- // the best quality needs ten times its window in memory
	}
	p.brotli = brotli.NewWriterOptions(&p.compressed, options)
	p.quality = quality
	p.brotliInput = 0
}

// chooseQuality returns the quality for the block. A change forgets all earlier data, so it takes a
// block that outweighs that, or a full one.
func (p *Packer) chooseQuality() int {
	best := qualities[p.fallbacks]
	size := len(p.block)
	currentIsAllowed := p.brotli != nil && p.quality <= best
	worthARestart := size >= min(max(p.brotliInput, firstBlock), MaxBlock)
	if currentIsAllowed && !worthARestart {
		return p.quality
	}
	looksRandom := compress.ShannonEntropyBits(p.block) > size*78/10 // 7.8 bits a byte
	if looksRandom {
		return min(best, randomDataQuality)
	}
	return best
}
