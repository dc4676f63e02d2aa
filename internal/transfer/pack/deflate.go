package pack

import (
	"bufio"
	"bytes"
	"compress/flate"
	"errors"
	"io"

	"nfcsec/internal/transfer/wire"
)

const (
	// minDeflated is the least that is worth compressing alone.
	minDeflated = 128
	// maxBackoff is the most blocks that go untried after data has proved incompressible.
	maxBackoff = 8
)

// A Deflater compresses each block alone, as version 1 of the framing does.
type Deflater struct {
	flate      *flate.Writer
	compressed bytes.Buffer
	toSkip     int // blocks before the next try
	backoff    int // blocks to skip if that try fails too
}

// NextItem forgets that earlier data was incompressible.
func (d *Deflater) NextItem() {
	d.toSkip = 0
	d.backoff = 0
}

// Deflate returns nil unless compressing a block saves something. The result is valid until the next call.
func (d *Deflater) Deflate(block []byte) []byte {
	if d.toSkip > 0 {
		d.toSkip--
		return nil
	}
	if len(block) < minDeflated {
		return nil
	}
	if d.flate == nil {
		d.flate, _ = flate.NewWriter(nil, flate.DefaultCompression) // the level is valid
	}
	d.compressed.Reset()
	d.flate.Reset(&d.compressed)
	_, _ = d.flate.Write(block) // a Buffer cannot fail
	d.flate.Close()
	if d.compressed.Len() < len(block)-len(block)/32 {
		d.backoff = 0
		return d.compressed.Bytes()
	}
	d.toSkip = d.backoff
	d.backoff = min(2*d.backoff+1, maxBackoff)
	return nil
}

// Inflate lets consume read the data in a block as it comes. The block must be one whole DEFLATE
// stream, and consume must bound how much it reads.
func Inflate(block *io.LimitedReader, consume func(io.Reader) error) error {
	buffered := bufio.NewReader(block)
	err := consume(flate.NewReader(buffered))
	_, corrupt := errors.AsType[flate.CorruptInputError](err)
	cutOff := errors.Is(err, io.ErrUnexpectedEOF)
	leftOver := err == nil && (block.N > 0 || buffered.Buffered() > 0)
	if corrupt || cutOff || leftOver {
		return wire.Violation("a compressed record is corrupt")
	}
	return err
}
