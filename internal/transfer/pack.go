package transfer

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress"
)

// The sender's records are cut into blocks, each of which travels as one frame.
const (
	framePlain   = iota
	frameRestart // begins a Brotli stream
	frameMore    // goes on with it

	// Blocks start small in every turn, so that the link has work at once.
	firstBlock = 8 << 10
	maxBlock   = 128 << 10
	maxFrame   = maxBlock + 1<<10
	// minPacked is the least that is worth a compressor's memory and headers.
	minPacked = 48

	// The best quality needs ten times its window in memory, and so gets half the window.
	windowBits    = 21
	maxWindowBits = 22

	// A few bytes on the air can stand for minutes of writing and syncing, which would pass for
	// silence. So the receiver is waited for after every maxWork bytes, where a file counts as fileWork.
	maxWork  = 4 << 20
	fileWork = maxWork / (2 * maxGroup)
)

// efforts are Brotli's qualities, in the order in which a packer falls back on them.
var efforts = []int{10, 7, 5, 2}

const (
	// noiseEffort is for data that looks random, in which only repeats can be found.
	noiseEffort = 5
	// maxLag is how far the compressor may fall behind the link before it tries less hard.
	maxLag = 250 * time.Millisecond
	// airRate, in bytes a second, is above 424 kbit/s. A faster link is taken to stand in for the air, and up to
	// smallTransfer bytes are packed for it as for a link of standInRate.
	airRate       = 64_000
	standInRate   = 10_000
	smallTransfer = 2 << 20
)

// A packer compresses each block while the one before it is on the air.
type packer struct {
	to    func([]byte, extent) error
	meter *meter
	off   bool

	block   []byte
	limit   int
	content int64 // bytes of items that the block stands for
	ready   frame
	work    int64 // for the receiver, since the last frame that is paced

	stream   *brotli.Writer
	packed   bytes.Buffer
	quality  int // of the stream
	streamed int // bytes in the stream
	effort   int // an index of efforts
	lag      time.Duration
}

type frame struct {
	data    []byte
	content int64
	paced   bool          // the receiver is waited for after it
	took    time.Duration // to make
}

// write adds bytes to the stream. Those that are an item's data count as progress once they are sent.
func (p *packer) write(b []byte, isData bool) error {
	for len(b) > 0 {
		p.limit = max(p.limit, firstBlock)
		n := min(len(b), p.limit-len(p.block))
		if p.block, b = append(p.block, b[:n]...), b[n:]; isData {
			p.credit(int64(n))
		}
		if len(p.block) == p.limit || p.work >= maxWork {
			if err := p.step(); err != nil {
				return err
			}
			p.limit = min(2*p.limit, maxBlock)
		}
	}
	return nil
}

// credit makes the block stand for so many more bytes of items.
func (p *packer) credit(n int64) { p.content, p.work = p.content+n, p.work+n }

func (p *packer) flush() error {
	for p.limit = firstBlock; len(p.block) > 0 || len(p.ready.data) > 0; {
		if err := p.step(); err != nil {
			return err
		}
	}
	return nil
}

// step sends the frame that is ready, and meanwhile makes the next one of the block.
func (p *packer) step() error {
	next, began := make(chan frame, 1), time.Now()
	go func() { next <- frame{p.pack(), p.content, p.work >= maxWork, time.Since(began)} }()
	sent := p.ready
	err := p.send(sent)
	sending := time.Since(began)
	p.ready = <-next
	if p.block, p.content = p.block[:0], 0; p.ready.paced {
		p.work = 0
	}
	if len(sent.data) > 0 {
		p.adapt(len(sent.data), sending, p.ready.took)
	}
	return err
}

// send writes a frame in pieces, so that progress shows evenly.
func (p *packer) send(f frame) error {
	left := int64(len(f.data))
	for piece := range slices.Chunk(f.data, 1<<10) {
		share, how := f.content*int64(len(piece))/left, fullENCs
		if f.content, left = f.content-share, left-int64(len(piece)); left == 0 && f.paced {
			how = everythingConfirmed
		}
		if err := p.to(piece, how); err != nil {
			return err
		}
		p.meter.advance(share)
	}
	return nil
}

// adapt lowers the effort once the link has had to wait for the compressor.
func (p *packer) adapt(size int, sending, packing time.Duration) {
	atRate := func(rate time.Duration) time.Duration { return time.Duration(size) * time.Second / rate }
	if sending < atRate(airRate) && max(p.meter.total, p.meter.done) <= smallTransfer {
		sending = atRate(standInRate)
	}
	if p.lag = max(p.lag+packing-sending, 0); p.lag > maxLag {
		p.effort, p.lag = min(p.effort+1, len(efforts)-1), 0
	}
}

func (p *packer) pack() []byte {
	kind, data := framePlain, p.block
	if len(data) == 0 {
		return nil
	}
	if !p.off && len(data) >= minPacked {
		kind = frameMore
		if quality := p.suited(); quality != p.quality {
			kind, p.quality, p.streamed = frameRestart, quality, 0
			p.stream = brotli.NewWriterOptions(&p.packed, brotli.WriterOptions{Quality: quality, LGWin: windowBits - quality/efforts[0]})
		}
		p.packed.Reset()
		_, _ = p.stream.Write(data) // a Buffer cannot fail
		_ = p.stream.Flush()
		data, p.streamed = p.packed.Bytes(), p.streamed+len(data)
	}
	return append(binary.AppendUvarint(nil, uint64(len(data)<<2|kind)), data...)
}

// suited returns the quality for the block. A change forgets all earlier data, so it takes a block
// that outweighs that, or a full one.
func (p *packer) suited() int {
	best, size := efforts[p.effort], len(p.block)
	switch {
	case p.stream != nil && p.quality <= best && size < min(max(p.streamed, firstBlock), maxBlock):
		return p.quality
	case compress.ShannonEntropyBits(p.block) > size*78/10:
		return min(best, noiseEffort)
	}
	return best
}

// An unpacker reads what a packer wrote. It gives out data as it comes, without waiting for a whole frame.
type unpacker struct {
	from   io.Reader
	rest   int64 // of the frame
	failed error // of from

	content io.Reader // of the frame; nil between frames
	yielded int
	stream  *brotli.Reader
	begun   bool // the stream's first byte has been seen
}

// frameReader reads the rest of an unpacker's frame.
type frameReader struct{ *unpacker }

var errFrameEnd = errors.New("the frame has ended")

func (f frameReader) Read(p []byte) (n int, err error) {
	if f.rest == 0 {
		return 0, errFrameEnd
	}
	n, f.failed = f.from.Read(p[:min(int64(len(p)), f.rest)])
	f.rest -= int64(n)
	if n > 0 && f.content == f.stream && !f.begun {
		if f.begun = true; p[0]&1 == 1 && 17+p[0]>>1&7 > maxWindowBits { // RFC 7932, 9.1
			n, f.failed = 0, violation("its compression needs too much memory")
		}
	}
	return n, f.failed
}

func (u *unpacker) Read(p []byte) (n int, err error) {
	for n == 0 && err == nil && len(p) > 0 {
		if u.content == nil {
			err = u.nextFrame()
		} else {
			n, err = u.readFrame(p)
		}
	}
	return n, err
}

func (u *unpacker) nextFrame() error {
	header, err := readLength(u.from)
	switch u.rest, u.yielded = header>>2, 0; {
	case err != nil:
		return err
	case u.rest > maxFrame:
		return violation("a frame is past the limit")
	case header&3 == framePlain:
		u.content = frameReader{u}
	case header&3 == frameRestart:
		u.stream, u.begun = brotli.NewReader(frameReader{u}), false
		u.content = u.stream
	case header&3 == frameMore && u.stream != nil:
		u.content = u.stream
	default:
		return violation("a frame is of an unknown kind")
	}
	return nil
}

func (u *unpacker) readFrame(p []byte) (int, error) {
	n, err := u.content.Read(p)
	switch u.yielded += n; {
	case u.failed != nil:
		return 0, u.failed
	case u.yielded > maxBlock:
		return 0, violation("a frame expands past the limit")
	case errors.Is(err, errFrameEnd) && u.yielded > 0:
		u.content = nil
	case err != nil:
		return 0, violation("a frame is empty or corrupt")
	}
	return n, nil
}

// finish reads the frame that ends the sender's turn to its last byte, which may follow its last data.
func (u *unpacker) finish() error {
	for u.content != nil {
		if n, err := u.readFrame(make([]byte, 1)); err != nil {
			return err
		} else if n > 0 {
			return errOutOfTurn
		}
	}
	return nil
}
