package main

import (
	"io"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/creack/pty"
)

// screen is a terminal that has a real size, and records what it is given.
type screen struct {
	transcript
	t   *testing.T
	tty *os.File
}

func newScreen(t *testing.T) *screen {
	master, tty, err := pty.Open()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		tty.Close()
		master.Close()
	})
	return &screen{t: t, tty: tty}
}

func (s *screen) Fd() uintptr { return s.tty.Fd() }

func (s *screen) resize(columns int) {
	if err := pty.Setsize(s.tty, &pty.Winsize{Rows: 24, Cols: uint16(columns)}); err != nil {
		s.t.Fatal(err)
	}
}

func TestProgressFollowsAResize(t *testing.T) {
	terminal := newScreen(t)
	synctest.Test(t, func(t *testing.T) {
		c := newConsole(nil, io.Discard, terminal, false)
		for step, want := range []struct {
			columns, drawn int
			erases         bool
		}{
			{100, 47, false}, {36, 35, true}, {20, 19, true}, {200, 71, false}, {1, 0, true}, {0, 71, false},
		} {
			terminal.resize(want.columns)
			terminal.b.Reset()
			c.showProgress(int64(step)*1000, 100_000)
			output, erases := strings.CutPrefix(strings.Trim(terminal.String(), "\r"), eraseBelow)
			if len(output) != want.drawn || erases != want.erases {
				t.Errorf("want %+v, got %d columns in %q", want, len(output), terminal)
			}
			time.Sleep(time.Second)
		}

		terminal.b.Reset()
		c.notice("done")
		if want := "\r" + strings.Repeat(" ", 71) + "\rnfcsec: done\n"; terminal.String() != want {
			t.Errorf("a notice does not clear the line first: %q", terminal)
		}
	})
}
