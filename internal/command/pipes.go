package command

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"os"
	"os/exec"
	"reflect"
	"sync/atomic"
	"time"
)

// flushWait is how long a blocked writer is waited for once the context has ended.
const flushWait = time.Second

const bufferSize = 32 << 10

// pipes joins a command to the readers and writers that are not files. Those of os/exec would close
// the input on a read error, and either wait for grandchildren or drop output.
type pipes struct {
	source io.Reader
	// input is our end of the command's standard input, and childInput is the command's.
	input, childInput *os.File
	outputs           []*output
}

func (p *pipes) open(cmd *exec.Cmd, o Options) (err error) {
	cmd.Stdin = o.Stdin
	if _, isFile := o.Stdin.(*os.File); !isFile && o.Stdin != nil {
		p.childInput, p.input, err = os.Pipe()
		if err != nil {
			return err
		}
		p.source = o.Stdin
		cmd.Stdin = p.childInput
	}
	cmd.Stdout, err = p.openOutput(o.Stdout)
	if err != nil {
		return err
	}
	if sameWriter(o.Stdout, o.Stderr) {
		cmd.Stderr = cmd.Stdout
		return nil
	}
	cmd.Stderr, err = p.openOutput(o.Stderr)
	return err
}

func sameWriter(a, b io.Writer) bool { return reflect.ValueOf(a).Comparable() && a == b }

// openOutput returns what the command should write to in order to reach w.
func (p *pipes) openOutput(w io.Writer) (io.Writer, error) {
	if _, isFile := w.(*os.File); isFile || w == nil {
		return w, nil
	}
	readEnd, writeEnd, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	p.outputs = append(p.outputs, &output{
		to:       w,
		readEnd:  readEnd,
		writeEnd: writeEnd,
		endMark:  []byte(rand.Text()),
		copied:   make(chan error, 1),
	})
	return writeEnd, nil
}

// copy starts to move data. The channel gets the error if the source of the input fails.
func (p *pipes) copy(ctx context.Context) <-chan error {
	for _, o := range p.outputs {
		go func() {
			o.copied <- o.copy()
			o.readEnd.Close() // a command that still writes gets SIGPIPE
		}()
	}
	failed := make(chan error, 1)
	if p.source != nil {
		p.childInput.Close()
		go func() {
			if err := p.copyInput(ctx); err != nil {
				failed <- err
			}
		}()
	}
	return failed
}

// copyInput closes the command's input only at the true end of the source.
func (p *pipes) copyInput(ctx context.Context) error {
	buffer := make([]byte, bufferSize)
	defer clear(buffer) // the input may be a secret
	for {
		n, readErr := p.source.Read(buffer)
		_, writeErr := p.input.Write(buffer[:n])
		switch {
		case writeErr != nil:
			return nil // a command need not read its input
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case readErr == io.EOF: // an error that wraps io.EOF is not a clean end
			p.input.Close()
			return nil
		case readErr != nil:
			return readErr
		}
	}
}

// flush waits until all that the command wrote before its exit has been passed on.
func (p *pipes) flush(ctx context.Context) error {
	var errs []error
	for _, o := range p.outputs {
		errs = append(errs, o.flush(ctx))
	}
	return errors.Join(errs...)
}

func (p *pipes) close() {
	if p.input != nil {
		p.input.Close()
		p.childInput.Close()
	}
	for _, o := range p.outputs {
		o.writeEnd.Close()
		o.readEnd.Close()
	}
}

// An output is a pipe from the command to a writer. A grandchild may hold the pipe open for ever, so
// the end of the command's own output is found by writing a random mark into it after the exit.
type output struct {
	to                io.Writer
	readEnd, writeEnd *os.File
	endMark           []byte
	marked            atomic.Bool
	copied            chan error
}

// copy passes on all that comes before the mark.
func (o *output) copy() error {
	buffer := make([]byte, bufferSize)
	held := 0 // bytes at the start of buffer that may begin the mark
	for {
		n, err := o.readEnd.Read(buffer[held:])
		if err != nil {
			return err
		}
		data, _, ended := bytes.Cut(buffer[:held+n], o.endMark)
		ready := len(data)
		if !ended && o.marked.Load() {
			ready = max(ready-len(o.endMark), 0)
		}
		if ready > 0 {
			if _, err := o.to.Write(data[:ready]); err != nil {
				return err
			}
		}
		if ended {
			return nil
		}
		held = copy(buffer, data[ready:])
	}
}

func (o *output) flush(ctx context.Context) error {
	o.marked.Store(true)
	go o.writeEnd.Write(o.endMark) //nolint:errcheck // it fails only if copy has ended already
	select {
	case err := <-o.copied:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-o.copied:
		return err
	case <-time.After(flushWait):
		return context.Cause(ctx)
	}
}
