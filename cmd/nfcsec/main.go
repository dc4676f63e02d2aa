// Command nfcsec runs NFC-SEC (ISO/IEC 13157) between two NFC devices through PC/SC readers.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/reader/pcsc"
)

// interruptGrace is how long an interrupted command has to restore its reader.
const interruptGrace = 20 * time.Second

// errHangup is the cause of an interrupt by SIGHUP.
var errHangup = fmt.Errorf("%w by a hangup", context.Canceled)

func main() { os.Exit(run(os.Args[1:])) }

func run(args []string) int {
	ctx, interrupt := context.WithCancelCause(context.Background())
	defer interrupt(nil)
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGQUIT)
	signal.Ignore(syscall.SIGPIPE) // a closed pipe must be an error, so that the reader is restored
	go func() {
		if <-signals == syscall.SIGHUP {
			interrupt(errHangup)
		} else {
			interrupt(nil)
		}
		time.Sleep(interruptGrace)
		os.Exit(explain.ExitInterrupted)
	}()
	colour := os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
	a := &app{
		console: newConsole(os.Stdin, os.Stdout, os.Stderr, colour),
		environ: os.Environ(),
		system:  pcsc.Native{},
		root:    os.DirFS("/"),
	}
	// Under nohup SIGHUP is ignored, and must stay so.
	if !signal.Ignored(syscall.SIGHUP) {
		a.interruptOnHangup = func() { signal.Notify(signals, syscall.SIGHUP) }
	}
	return a.run(ctx, args)
}
