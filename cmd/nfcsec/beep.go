package main

import (
	"context"
	"io"
	"os"
	"runtime"
	"time"

	"github.com/spf13/cobra"

	"nfcsec/internal/pause"
	"nfcsec/internal/reader"
	"nfcsec/internal/session"
)

const (
	// failureRings is how often the bell rings for a failure. It rings once for a success.
	failureRings = 3
	// ringGap keeps a terminal from merging several rings into one.
	ringGap = 250 * time.Millisecond
	// ringLimit bounds the wait for a terminal whose output is stopped.
	ringLimit = 2 * time.Second
)

// A beeper tells someone who holds two readers together how the touch went, once for each peer.
// The end of the run gives the signal, unless a listener or a command has given it earlier.
type beeper struct {
	on bool
	// endpoint is nil until a reader has been opened.
	endpoint *session.Endpoint
	// given is set once the present peer has had its signal.
	given bool
}

// meetsPeer reports whether --beep means anything for a command. The settings may ask for it in all.
func meetsPeer(cmd *cobra.Command) bool {
	return cmd.Parent() == cmd.Root() && cmd.Flags().Lookup("beep") != nil
}

// signalOutcome signals a success if err is nil, and otherwise a failure. It uses the reader if that
// is still open and has a buzzer, and else the terminal's bell. Call it only between links.
func (a *app) signalOutcome(ctx context.Context, err error) {
	b := &a.beeper
	success := err == nil
	opened := b.endpoint != nil
	nothingHappened := success && !opened
	interrupted := ctx.Err() != nil
	if !b.on || b.given || nothingHappened || interrupted {
		return
	}
	b.given = true
	if opened && b.endpoint.Signal(ctx, success) {
		return
	}
	a.ringBell(ctx, success)
}

// withSignal makes a listener signal after each peer. A fault of the reader, which the listener
// meets again every second, is signalled once for as long as it lasts.
func (a *app) withSignal(ctx context.Context, serveOne func(endpoint) error) func(endpoint) error {
	wasFaulty := false
	return func(e endpoint) error {
		a.beeper.given = false
		err := serveOne(e)
		faulty := reader.Faulty(err)
		stillFaulty := faulty && wasFaulty
		wasFaulty = faulty
		if !stillFaulty {
			a.signalOutcome(ctx, err)
		}
		return err
	}
}

// ringBell writes only to a terminal: standard error if it is one, and else that of this process.
func (c *console) ringBell(ctx context.Context, success bool) {
	terminal := c.stderr
	if !isTerminal(terminal) {
		own, err := openScreen()
		if err != nil {
			return
		}
		defer own.Close()
		terminal = own
	}
	rings := failureRings
	if success {
		rings = 1
	}
	ctx, cancel := context.WithTimeout(ctx, ringLimit)
	defer cancel()
	for ring := range rings {
		if ring > 0 && pause.For(ctx, ringGap) != nil {
			return
		}
		_, _ = interruptibly(ctx, func() (int, error) { return io.WriteString(terminal, "\a") })
	}
}

// openScreen opens the terminal of this process for writing.
func openScreen() (*os.File, error) {
	name := "/dev/tty"
	if runtime.GOOS == "windows" {
		name = "CONOUT$"
	}
	return os.OpenFile(name, os.O_WRONLY, 0)
}
