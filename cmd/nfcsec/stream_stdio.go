package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"nfcsec/internal/pause"
	"nfcsec/internal/stream"
)

const inputChunk = 4 << 10

// errLocalFailure cuts a stream whose standard input or output has failed.
var errLocalFailure = errors.New("standard input or output failed")

// A stdioJoiner joins standard input and output to one stream after another.
type stdioJoiner struct {
	app *app
	// chunks has what was read from standard input. Once it is closed, inputErr says why, and is nil
	// at the input's end.
	chunks   chan []byte
	inputErr error
}

func (a *app) newStdioJoiner(ctx context.Context) *stdioJoiner {
	j := &stdioJoiner{app: a, chunks: make(chan []byte)}
	go func() {
		defer close(j.chunks)
		j.inputErr = j.readInput(ctx)
	}()
	return j
}

func (j *stdioJoiner) readInput(ctx context.Context) error {
	for j.app.stdin != nil {
		chunk := make([]byte, inputChunk)
		n, err := j.app.stdin.Read(chunk)
		if n > 0 {
			select {
			case j.chunks <- chunk[:n]:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		if errors.Is(err, io.EOF) {
			return pause.For(ctx, pause.InterruptLag)
		}
		if err != nil {
			return fmt.Errorf("cannot read standard input: %w", err)
		}
	}
	return nil
}

// join is a streamHandler. Each direction has its own goroutine, so that neither holds up the other.
func (j *stdioJoiner) join(ctx context.Context, s *stream.Stream) error {
	sent := make(chan error, 1)
	go func() { sent <- j.send(s) }()
	receiveErr := j.receive(ctx, s)
	if err := <-sent; err != nil {
		return err
	}
	return receiveErr
}

func (j *stdioJoiner) send(s *stream.Stream) error {
	for {
		select {
		case <-s.Over():
			return nil
		case chunk, more := <-j.chunks:
			if !more {
				return j.endInput(s)
			}
			if _, err := s.Write(chunk); err != nil {
				return nil //nolint:nilerr // the stream was cut or the peer reads no more, and the stream reports either
			}
		}
	}
}

func (j *stdioJoiner) endInput(s *stream.Stream) error {
	if j.inputErr != nil {
		s.Abort(errLocalFailure)
		return j.inputErr
	}
	_ = s.CloseWrite() // the stream reports a cut
	return nil
}

func (j *stdioJoiner) receive(ctx context.Context, s *stream.Stream) error {
	output := &dataOutput{ctx: ctx, console: j.app.console}
	_, err := io.Copy(output, s)
	fromStream := errors.Is(err, stream.ErrCut) || errors.Is(err, stream.ErrPeerFailed)
	if err != nil && !fromStream {
		s.Abort(errLocalFailure)
		return fmt.Errorf("cannot write to standard output: %w", err)
	}
	if flushErr := output.Flush(); flushErr != nil && err == nil {
		return fmt.Errorf("cannot write to standard output: %w", flushErr)
	}
	return err
}
