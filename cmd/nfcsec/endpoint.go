package main

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/config"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec"
	"nfcsec/internal/session"
	"nfcsec/internal/trace"
	"nfcsec/internal/trace/capture"
	"nfcsec/internal/ttp"
)

var linkFlags = []string{"baud", "bitrate", "frame-size", "carriage", "route", "trace", "keylog"}

// addSessionFlags gives a command the flags of all that meet a peer, and any more.
func addSessionFlags(cmd *cobra.Command, more ...string) {
	cmd.Flags().SortFlags = false
	// Probing and testing make many sessions that are meant to fail.
	if name := cmd.Name(); name != "probe" && name != "conform" {
		more = append(slices.Clip(more), "beep")
	}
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
		taps = append(taps, a.liveDiagram())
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

// An endpoint is the open reader of a command, and the session that the command asks for.
type endpoint struct {
	*session.Endpoint
	request session.Request
}

// peerEndpoint opens the endpoint of a command that meets a peer. counterpart is what the peer should run.
func (a *app) peerEndpoint(ctx context.Context, defaultRole link.Role, service pdu.Service, counterpart string) (endpoint, error) {
	settings, request, err := a.preparePeer(ctx, defaultRole, service, counterpart)
	if err != nil {
		return endpoint{}, err
	}
	return a.openEndpoint(ctx, settings, request)
}

// preparePeer does all of peerEndpoint but to open the reader.
func (a *app) preparePeer(ctx context.Context, defaultRole link.Role, service pdu.Service, counterpart string) (session.Settings, session.Request, error) {
	role := cmp.Or(a.cfg.Role, defaultRole)
	pids := a.pidsIn(role)
	if err := a.credentials(ctx).CheckIntent(pids); err != nil {
		return session.Settings{}, session.Request{}, err
	}
	settings, request, err := a.newSession(ctx, role, service, pids)
	if err != nil {
		return session.Settings{}, session.Request{}, err
	}
	settings.OrOtherRole = a.cfg.Role == ""
	settings.Opened = func(info reader.Info, taken link.Role) {
		if taken != role && role != link.AutoRole {
			a.noteOtherRole(info, role)
		}
		a.noteWaiting(info, taken, a.peerCommand(counterpart, taken, service, pids))
	}
	return settings, request, nil
}

func (a *app) noteOtherRole(info reader.Info, wanted link.Role) {
	a.notice("%q cannot be the %s, so it takes the other role", info.Name, wanted)
	if info.LockedTarget {
		a.notice("%s", strings.Join(hintLines(explain.LimitHint(info, a.hintContext())), "; "))
	}
}

// noteWaiting names this end's role, and the command for the other end.
func (a *app) noteWaiting(info reader.Info, role link.Role, peerCommand string) {
	as := "as the " + string(role)
	if role == link.AutoRole {
		as = "in either role"
	}
	a.notice("waiting %s on %q; on the other end, run: %s", as, info.Name, peerCommand)
}

// prepareSession is preparePeer for a command that picks its own PIDs, such as probe.
func (a *app) prepareSession(ctx context.Context, role link.Role, service pdu.Service, pids []pdu.PID) (session.Settings, session.Request, error) {
	if err := a.credentials(ctx).CheckSurvey(); err != nil {
		return session.Settings{}, session.Request{}, err
	}
	return a.newSession(ctx, role, service, pids)
}

// newSession reads the credentials, and opens the trace and key log. It leaves the reader alone.
func (a *app) newSession(ctx context.Context, role link.Role, service pdu.Service, pids []pdu.PID) (session.Settings, session.Request, error) {
	security, err := a.security(ctx, pids, role)
	if err == nil {
		err = a.openRecordings(&security)
	}
	if err != nil {
		return session.Settings{}, session.Request{}, err
	}
	c := a.cfg
	security.Service = service
	if security.Certs != nil {
		if client, ok := security.Certs.TTP.(*ttp.Client); ok {
			client.Tap = security.Tap
		}
	}
	settings := session.Settings{
		Host:   a.host(),
		Reader: c.Reader,
		Role:   role,
		Route:  c.Route,
		Link:   link.Options{MaxRate: c.Bitrate, FrameSize: c.FrameSize, Carriage: c.Carriage, Timeout: c.Timeout, Tap: security.Tap},
		Observer: session.Observer{
			NotPeer:     func(what error) { a.notice("%v; still waiting", what) },
			Obstacle:    func(what error) { a.notice("%v; still waiting", what) },
			FellBack:    a.noteFallback,
			Interrupted: func(why error) { a.notice("%v; waiting for the next touch", why) },
		},
	}
	return settings, session.Request{Sec: security, Timeout: c.Timeout}, nil
}

// openRecordings gives the sessions the key log and the trace that were asked for.
func (a *app) openRecordings(security *sec.Config) (err error) {
	path := a.cfg.KeyLog
	if sameFile(path, a.cfg.Trace) {
		return usagef("--keylog and --trace must be different files")
	}
	if path != "" {
		log, err := capture.OpenKeyLog(path)
		if err != nil {
			return err
		}
		a.cleanup(log.Close)
		a.warn("session keys go to %s: with it, anyone can read a recording of these sessions", path)
		a.warnIfExposed(path)
		security.KeyLog = log.Write
	}
	security.Tap, err = a.tap()
	return err
}

// openEndpoint opens the reader, which the end of the run closes.
func (a *app) openEndpoint(ctx context.Context, settings session.Settings, request session.Request) (endpoint, error) {
	opened, err := session.Open(ctx, settings)
	if err != nil {
		return endpoint{}, err
	}
	e := endpoint{opened, request}
	a.beeper.endpoint = opened
	a.cleanup(func() error {
		a.closeEndpoint(e)
		return nil
	})
	return e, nil
}

// closeEndpoint restores the reader, if it is still open.
func (a *app) closeEndpoint(e endpoint) {
	if err := e.Close(); err != nil {
		a.warn(`the reader could not be put back as it was (%v); plug it in again, or run "nfcsec readers --reset"`, err)
	}
}
