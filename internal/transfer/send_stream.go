package transfer

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"nfcsec/internal/pause"
)

const (
	// flushDelay is how long the data of a quiet stream may wait for more.
	flushDelay = 50 * time.Millisecond
	// keepAlive is how often an idle stream shows the receiver that it is still there.
	keepAlive = 400 * time.Millisecond
)

// sendStream sends what a stream yields, and learns its size and digest.
func (s *Sender) sendStream(p *parcel) error {
	ctx, cancel := context.WithCancel(s.w.ctx)
	defer cancel()
	chunks, queued := readAhead(ctx, p.reader), true
	for flushAt := time.Now().Add(flushDelay); ; {
		c, ok := nextChunk(ctx, chunks, time.Until(flushAt))
		var err error
		switch {
		case !ok:
			if !queued {
				err = s.w.write(recData, nil)
			}
			err, flushAt, queued = cmp.Or(err, ctx.Err(), s.w.flush()), time.Now().Add(keepAlive), false
		case len(c.data) > 0:
			if !queued {
				flushAt, queued = time.Now().Add(flushDelay), true
			}
			p.hash.Write(c.data)
			p.Size += int64(len(c.data))
			err = s.sendData(c.data)
		}
		switch {
		case err != nil:
			return err
		case errors.Is(c.err, io.EOF):
			p.Digest = digestOf(p.hash)
			return nil
		case c.err != nil:
			return unsendable("the stream", c.err)
		}
	}
}

// nextChunk prefers a chunk that is ready to a wait that is over.
func nextChunk(ctx context.Context, chunks <-chan chunk, wait time.Duration) (chunk, bool) {
	if len(chunks) > 0 {
		return <-chunks, true
	}
	select {
	case c := <-chunks:
		return c, true
	case <-time.After(wait):
	case <-ctx.Done():
	}
	return chunk{}, false
}

// interruptLag is how much later than its producer this process may learn of a signal.
const interruptLag = 100 * time.Millisecond

// A chunk is one read from a stream.
type chunk struct {
	data []byte
	err  error
}

// readAhead reads r in a goroutine until ctx ends, so that a quiet stream does not hold up the link.
// A read that is under way then cannot be stopped.
func readAhead(ctx context.Context, r io.Reader) <-chan chunk {
	chunks := make(chan chunk, 1)
	go func() {
		buffer := make([]byte, maxRecord)
		for err := error(nil); err == nil; {
			var n int
			n, err = r.Read(buffer)
			// Ctrl-C ends a whole pipeline. The end of its output must not pass for the end of the data.
			if errors.Is(err, io.EOF) && pause.For(ctx, interruptLag) != nil {
				return
			}
			select {
			case chunks <- chunk{bytes.Clone(buffer[:n]), err}:
			case <-ctx.Done():
				return
			}
		}
	}()
	return chunks
}
