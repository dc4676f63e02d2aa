package main

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"nfcsec/internal/config"
	"nfcsec/internal/link"
	"nfcsec/internal/pause"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
	"nfcsec/internal/session"
	"nfcsec/internal/trace"
	"nfcsec/internal/trace/capture"
	"nfcsec/internal/ttp"
)

var linkFlags = []string{"baud", "bitrate", "frame-size", "carriage", "route", "trace", "keylog"}

// addSessionFlags gives a command the flags of all that meet a peer, and any more.
func addSessionFlags(cmd *cobra.Command, more ...string) {
	cmd.Flags().SortFlags = false
	config.AddFlags(cmd, slices.Concat(more, []string{"reader", "timeout", "pid"}, credentialFlags, []string{"startvar"}, linkFlags)...)
}

// tap returns what --trace and -v ask for.
func (a *app) tap() (trace.Tap, error) {
	var taps []trace.Tap
	if a.cfg.Trace != "" {
		w, err := capture.Create(a.cfg.Trace)
		if err != nil {
			return nil, err
		}
		a.cleanup(w.Close)
		taps = append(taps, w.Write)
	}
	if a.verbose {
		taps = append(taps, a.liveLadder())
	}
	if taps == nil {
		return nil, nil
	}
	return func(e trace.Event) {
		for _, tap := range taps {
			tap(e)
		}
	}, nil
}

// peerEndpoint is the endpoint of activate, send and recv. counterpart is what the peer should run.
func (a *app) peerEndpoint(ctx context.Context, role link.Role, service pdu.Service, counterpart string) (*session.Endpoint, error) {
	role, pids := cmp.Or(a.cfg.Role, role), a.pids()
	if role == link.Initiator {
		pids = pids[:1]
	}
	if err := a.credentials(ctx).CheckIntent(pids); err != nil {
		return nil, err
	}
	e, err := a.endpoint(ctx, role, service, pids)
	if err != nil {
		return nil, err
	}
	if a.cfg.Pairing() {
		counterpart += " --paired"
	}
	e.OrOtherRole = a.cfg.Role == ""
	e.Waiting = func(info reader.Info, taken link.Role) {
		if taken != role && role != link.AutoRole {
			a.notice("%q cannot be the %s, so it takes the other role", info.Name, role)
			if info.LockedTarget {
				a.notice("%s", strings.Join(hintLines(a.limitFix(info)), "; "))
			}
		}
		as, command := "as the "+string(taken), counterpart
		switch {
		case taken == link.AutoRole:
			as, command = "in either role", command+" --role auto"
		case (taken.Peer() == link.Target) != strings.HasPrefix(counterpart, "recv"): // only recv is the Target by default
			command += " --role " + string(taken.Peer())
		}
		a.notice("waiting %s on %q; on the other end, run: nfcsec %s", as, info.Name, command)
	}
	return e, e.Open(ctx)
}

// endpoint reads the credentials, and opens the trace and key log. It leaves the reader alone.
func (a *app) endpoint(ctx context.Context, role link.Role, service pdu.Service, pids []pdu.PID) (*session.Endpoint, error) {
	c := a.cfg
	security, err := a.security(ctx, pids, role != link.Target)
	if err != nil {
		return nil, err
	}
	if sameFile(c.KeyLog, c.Trace) {
		return nil, usagef("--keylog and --trace must be different files")
	}
	if c.KeyLog != "" {
		log, err := capture.OpenKeyLog(c.KeyLog)
		if err != nil {
			return nil, err
		}
		a.cleanup(log.Close)
		a.warn("session keys go to %s: with it, anyone can read a recording of these sessions", c.KeyLog)
		a.warnIfExposed(c.KeyLog)
		security.KeyLog = log.Write
	}
	if security.Tap, err = a.tap(); err != nil {
		return nil, err
	}
	if security.Service = service; security.Certs != nil && len(c.TTPs) > 0 {
		security.Certs.TTP = &ttp.Client{Addresses: c.TTPs, Own: security.Certs.Cert, Tap: security.Tap}
	}
	e := &session.Endpoint{
		Host: a.host(), Reader: c.Reader, Role: role, Route: c.Route, Sec: security, Timeout: c.Timeout,
		Link: link.Options{MaxRate: c.Bitrate, FrameSize: c.FrameSize, Carriage: c.Carriage, Timeout: c.Timeout, Tap: security.Tap},
	}
	e.NotPeer = func(what error) { a.notice("%v; still waiting", what) }
	e.SteppedDown = a.steppedDown
	a.cleanup(func() error { a.release(e); return nil })
	return e, nil
}

// release puts the reader back, if it is still open.
func (a *app) release(e *session.Endpoint) {
	if err := e.Close(); err != nil {
		a.warn(`the reader could not be put back as it was (%v); plug it in again, or run "nfcsec readers --reset"`, err)
	}
}

// serve runs once, or with keepListening until an interrupt, whatever peers and readers do.
func (a *app) serve(ctx context.Context, e *session.Endpoint, keepListening bool, once func() error) error {
	if !keepListening {
		return once()
	}
	e.Timeout = 0
	for lastFault := ""; ctx.Err() == nil; {
		err := a.explainTrust(once())
		a.endProgress()
		switch {
		case a.stdoutErr != nil:
			return err
		case err == nil || errors.Is(err, context.Canceled):
			lastFault = ""
		case reader.Faulty(err):
			if err.Error() != lastFault {
				a.report(err)
			}
			lastFault = err.Error()
			_ = pause.For(ctx, time.Second)
		default:
			lastFault = ""
			a.report(err)
		}
	}
	return ctx.Err()
}
