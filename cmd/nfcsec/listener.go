package main

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"nfcsec/internal/pause"
	"nfcsec/internal/pki"
	"nfcsec/internal/reader"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/reader/serial"
	"nfcsec/internal/sec"
	"nfcsec/internal/session"
)

// listenerRetryGap is the pause before a listener looks again for a reader or a paired device.
const listenerRetryGap = 500 * time.Millisecond

// A listener serves one peer, or under --keep-listening one after another until an interrupt.
type listener struct {
	keepListening bool
	// prepare reads the credentials and leaves the reader alone. If it fails for want of a paired
	// device, it is called again once there is one.
	prepare func() (session.Settings, session.Request, error)
	// serveOne waits for one peer, and serves it.
	serveOne func(endpoint) error
}

// runListener opens the reader, serves, and closes the reader again.
func (a *app) runListener(ctx context.Context, l listener) error {
	settings, request, err := l.prepare()
	if l.keepListening && errors.Is(err, pki.ErrNoSuchPeer) {
		err = a.awaitFirstPairing(ctx, err)
		if err == nil {
			settings, request, err = l.prepare()
		}
	}
	if err != nil {
		return err
	}

	e, err := a.openEndpoint(ctx, settings, request)
	if l.keepListening && a.readerMayCome(err) {
		e, err = a.awaitReader(ctx, err, func() (endpoint, error) { return a.openEndpoint(ctx, settings, request) })
	}
	if err != nil {
		return err
	}
	defer a.closeEndpoint(e)
	l.serveOne = a.withSignal(ctx, l.serveOne)

	if !l.keepListening {
		return l.serveOne(e)
	}
	e.request.Timeout = 0
	return a.serveUntilInterrupted(ctx, e, l.serveOne)
}

// awaitFirstPairing waits if no device is paired yet, and otherwise returns missing: a name that is
// not among several is most likely a mistake. The reader stays free for "nfcsec pair" meanwhile.
func (a *app) awaitFirstPairing(ctx context.Context, missing error) error {
	store := pki.Store{Dir: a.cfg.PeersDir}
	device, err := store.Load()
	if err != nil {
		return missing
	}
	if len(device.Peers) > 0 && !a.hasWantedPeer(device) {
		return missing
	}
	a.warn(`waiting for a paired device, as %s has none; run "nfcsec pair" as this user`, store.Dir)
	for !a.hasWantedPeer(device) {
		if err := pause.For(ctx, listenerRetryGap); err != nil {
			return err
		}
		device, err = store.Load()
		if err != nil {
			return err
		}
	}
	return nil
}

func (a *app) hasWantedPeer(device pki.Device) bool {
	if a.cfg.Peer == "" {
		return len(device.Peers) > 0
	}
	_, err := device.Find(a.cfg.Peer)
	return err == nil
}

// readerMayCome reports whether a failure to open the reader can pass by itself, as at boot. The
// others need a change to the command line or the machine.
func (a *app) readerMayCome(err error) bool {
	if errors.Is(err, reader.ErrUnsupported) {
		return a.cfg.Reader == "" // so far there is only a slot for contact cards
	}
	passing := []error{
		reader.ErrNoReader, reader.ErrNoMatch,
		pcsc.ErrSharingViolation, pcsc.ErrCardReset, pcsc.ErrNotTransacted, pcsc.ErrHung,
		serial.ErrNoPort, serial.ErrBusy, serial.ErrSilent,
	}
	for _, kind := range passing {
		if errors.Is(err, kind) {
			return true
		}
	}
	return reader.Unplugged(err)
}

// awaitReader calls open until it works, and names each thing that it waits for once. It outlasts
// any fault, since a reader that has just been plugged in may show one for a moment.
func (a *app) awaitReader(ctx context.Context, err error, open func() (endpoint, error)) (endpoint, error) {
	said := map[string]bool{}
	for {
		if awaited := awaitedFor(err); !said[awaited] {
			said[awaited] = true
			a.noteAwaited(awaited, err)
		}
		if err := pause.For(ctx, listenerRetryGap); err != nil {
			return endpoint{}, err
		}
		var e endpoint
		e, err = open()
		if !reader.Faulty(err) {
			return e, err
		}
	}
}

// awaitedFor names what must come before the reader can be opened.
func awaitedFor(err error) string {
	switch {
	case errors.Is(err, pcsc.ErrNoService), errors.Is(err, pcsc.ErrServiceStopped), errors.Is(err, pcsc.ErrCommunication):
		return "the PC/SC service (pcscd)"
	case errors.Is(err, reader.ErrNoReader), errors.Is(err, reader.ErrNoMatch), errors.Is(err, reader.ErrUnsupported), errors.Is(err, serial.ErrNoPort):
		return "a reader"
	case errors.Is(err, pcsc.ErrSharingViolation), errors.Is(err, serial.ErrBusy):
		return "another program to release the reader"
	}
	return "the reader to work"
}

// noteAwaited speaks under --quiet too, as a mistyped reader name would otherwise look like a hang.
func (a *app) noteAwaited(awaited string, cause error) {
	explanation := a.explain(cause)
	a.warn("waiting for %s: %s", awaited, explanation.Message)
	for _, hint := range hintLines(explanation.Hint) {
		a.notice("hint: %s", hint)
	}
}

// serveUntilInterrupted goes on whatever peers and readers do, for as long as results can be written.
func (a *app) serveUntilInterrupted(ctx context.Context, e endpoint, serveOne func(endpoint) error) error {
	lastFault := "" // of the reader, which is reported once for as long as it lasts
	for ctx.Err() == nil {
		err := serveOne(e)
		a.endProgress()
		if stdoutErr := a.stdoutFailure(); stdoutErr != nil {
			if err == nil {
				err = fmt.Errorf("cannot write the result: %w", stdoutErr)
			}
			return err
		}
		// An interrupt can cause any failure but a refusal, which the log must not lose.
		causedByInterrupt := ctx.Err() != nil && !sec.Refused(err)
		switch {
		case err == nil || causedByInterrupt:
			lastFault = ""
		case reader.Faulty(err):
			if err.Error() != lastFault {
				a.logFailure(err)
			}
			lastFault = err.Error()
			_ = pause.For(ctx, time.Second)
		default:
			lastFault = ""
			a.logFailure(err)
		}
	}
	return ctx.Err()
}

func (a *app) stdoutFailure() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.stdoutErr
}

// resultTime is the time that a result made now should carry.
func resultTime() time.Time { return time.Now().UTC().Truncate(time.Millisecond) }

// noteListenerEnd tells standard error why a listener ends, where the usual report would not: that
// goes to standard output under --json, and is left out for a closed pipe.
func (a *app) noteListenerEnd(cmd *cobra.Command, err error) {
	listening, _ := cmd.Flags().GetBool("keep-listening")
	if !listening || err == nil {
		return
	}
	switch {
	case errors.Is(err, syscall.EPIPE):
		a.labelled("error", red, line("stopped listening, as nothing reads standard output any more: %v", err))
	case a.json:
		a.labelled("error", red, line("stopped listening: %s", a.explain(err).Message))
	}
}
