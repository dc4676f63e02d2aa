package main

import (
	"bytes"
	"errors"
	"io"
	"testing"
	"time"

	"github.com/creack/pty"
)

func TestPairDiscardsWhatWasTypedBeforeTheCode(t *testing.T) {
	for _, early := range []string{"y\n", "y\nyes\n", "y"} {
		keyboard, terminal, err := pty.Open()
		if err != nil {
			t.Skipf("there is no terminal: %v", err)
		}
		defer terminal.Close()
		defer keyboard.Close()
		timeout := time.AfterFunc(10*time.Second, func() { keyboard.Close() })
		defer timeout.Stop()

		_, _ = keyboard.WriteString(early)
		// The echo shows that the terminal has taken the keys in.
		if _, err := io.ReadFull(keyboard, make([]byte, len(early))); err != nil {
			t.Fatal(err)
		}
		// The person presses Enter when the code shows, and then answers no.
		screen := &typist{keyboard: keyboard, keys: "\nn\n"}
		c := newConsole(terminal, screen, io.Discard, false)
		err = c.compareCode(t.Context(), pairReport{Code: "123456"})
		if !errors.Is(err, errNotConfirmed) || !bytes.Contains(screen.shown, []byte("123456")) {
			t.Errorf("after %q: %v, with %q on the screen", early, err, screen.shown)
		}
	}
}

// A typist is a screen whose user types as soon as it shows something.
type typist struct {
	keyboard io.Writer
	keys     string
	shown    []byte
}

func (p *typist) Write(b []byte) (int, error) {
	p.shown = append(p.shown, b...)
	_, err := io.WriteString(p.keyboard, p.keys)
	return len(b), err
}
