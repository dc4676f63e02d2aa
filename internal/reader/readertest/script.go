// Package readertest has a scripted reader for the tests of drivers. It expects exact commands in
// order, and gives any reply, including those that no model would give.
package readertest

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"nfcsec/internal/reader/pcsc"
)

// Hex decodes hex that may have spaces in it.
func Hex(text string) []byte {
	data, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return data
}

// An Exchange is one command and what comes of it.
type Exchange struct {
	command, reply []byte
	err            error
	delay          time.Duration
}

// Reply is a command and its reply, both in hex.
func Reply(command, reply string) Exchange {
	return Exchange{command: Hex(command), reply: Hex(reply)}
}

// Fail is a command, in hex, that fails.
func Fail(command string, err error) Exchange { return Exchange{command: Hex(command), err: err} }

// After returns an exchange like e that takes some time.
func (e Exchange) After(delay time.Duration) Exchange {
	e.delay = delay
	return e
}

var errUnexpected = errors.New("the script does not expect this command")

// A Script is a pn532.Bus, and a pcsc.System with one reader.
type Script struct {
	t    testing.TB
	mu   sync.Mutex
	left []Exchange
}

// Expect returns a Script that fails the test unless exactly these commands come.
func Expect(t testing.TB, exchanges ...Exchange) *Script {
	s := &Script{t: t, left: exchanges}
	t.Cleanup(func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if len(s.left) > 0 {
			t.Errorf("%d commands never came, the first being % x", len(s.left), s.left[0].command)
		}
	})
	return s
}

// Port opens the script's reader.
func (s *Script) Port() *pcsc.Port {
	port, err := pcsc.Open(s.t.Context(), s, name, pcsc.Direct)
	if err != nil {
		s.t.Fatal(err)
	}
	return port
}

func (s *Script) next(command []byte) Exchange {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.left) == 0 {
		s.t.Errorf("got % x after the end of the script", command)
		return Exchange{err: errUnexpected}
	}
	e := s.left[0]
	if !bytes.Equal(command, e.command) {
		s.t.Errorf("got % x, want % x", command, e.command)
		return Exchange{err: errUnexpected}
	}
	s.left = s.left[1:]
	return e
}

func (s *Script) Transmit(command []byte) ([]byte, error) {
	e := s.next(command)
	time.Sleep(e.delay)
	return e.reply, e.err
}

func (s *Script) Command(_ context.Context, command []byte) ([]byte, error) {
	return s.Transmit(command)
}

const name = "scripted reader"

func (s *Script) OS() string                                     { return "linux" }
func (s *Script) Readers() ([]string, error)                     { return []string{name}, nil }
func (s *Script) Connect(string, pcsc.Mode) (pcsc.Handle, error) { return s, nil }
func (s *Script) Control(uint32, []byte) ([]byte, error)         { return nil, pcsc.ErrUnsupported }
func (s *Script) Reset() error                                   { return nil }
func (s *Script) Close() error                                   { return nil }
