package transfer

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"nfcsec/internal/pause"
	"nfcsec/internal/transfer/item"
)

const (
	// flushDelay is how long the data of a quiet stream may wait for more.
	flushDelay = 50 * time.Millisecond
	// keepAlive is how often an idle stream shows the receiver that it is still there.
	keepAlive = 400 * time.Millisecond
)

// sendStream sends what a stream yields, and learns its size and digest.
func (s *Sender) sendStream(out *outgoingItem) error {
	ctx, cancel := context.WithCancel(s.conn.ctx)
	defer cancel()
	reads := readAhead(ctx, out.reader)
	flushAt := time.Now().Add(flushDelay)
	idle := false // nothing has come since the last flush
	for {
		read, ready := nextRead(ctx, reads, time.Until(flushAt))
		if !ready {
			if err := s.flushStream(ctx, idle); err != nil {
				return err
			}
			flushAt = time.Now().Add(keepAlive)
			idle = true
			continue
		}
		if len(read.data) > 0 {
			if idle {
				flushAt = time.Now().Add(flushDelay)
				idle = false
			}
			out.hash.Write(read.data)
			out.Size += int64(len(read.data))
			if err := s.sendData(read.data); err != nil {
				return err
			}
		}
		if errors.Is(read.err, io.EOF) {
			out.Digest = item.DigestOf(out.hash)
			return nil
		}
		if read.err != nil {
			return sourceError("the stream", read.err)
		}
	}
}

// flushStream sends what is queued. An idle stream has nothing, and sends an empty record.
func (s *Sender) flushStream(ctx context.Context, idle bool) error {
	var writeErr error
	if idle {
		writeErr = s.conn.write(recData, nil)
	}
	ctxErr := ctx.Err()
	flushErr := s.conn.flush()
	return cmp.Or(writeErr, ctxErr, flushErr)
}

// A readResult is one read from a stream.
type readResult struct {
	data []byte
	err  error
}

// nextRead prefers a read that is ready to a wait that is over.
func nextRead(ctx context.Context, reads <-chan readResult, wait time.Duration) (read readResult, ready bool) {
	if len(reads) > 0 {
		return <-reads, true
	}
	select {
	case read := <-reads:
		return read, true
	case <-time.After(wait):
	case <-ctx.Done():
	}
	return readResult{}, false
}

// readAhead reads r in a goroutine until ctx ends, so that a quiet stream does not hold up the link.
// A read that is under way then cannot be stopped.
func readAhead(ctx context.Context, r io.Reader) <-chan readResult {
	reads := make(chan readResult, 1)
	go func() {
		buffer := make([]byte, maxRecord)
		for {
			n, err := r.Read(buffer)
			if errors.Is(err, io.EOF) {
				// Ctrl-C ends a whole pipeline. The end of its output must not pass for the end of the data.
				interrupted := pause.For(ctx, pause.InterruptLag) != nil
				if interrupted {
					return
				}
			}
			select {
			case reads <- readResult{bytes.Clone(buffer[:n]), err}:
			case <-ctx.Done():
				return
			}
			if err != nil {
				return
			}
		}
	}()
	return reads
}
