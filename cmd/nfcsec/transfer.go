package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/link"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec"
	"nfcsec/internal/session"
	"nfcsec/internal/transfer"
)

// mover is a transfer.Sender or a transfer.Receiver.
type mover interface {
	Run(ctx context.Context, peer transfer.Peer) error
	Resumable() bool
	Final() bool
	Progress() int64
}

// transferJob is a session.Job that tells the user about each session and item.
type transferJob struct {
	mover
	app         *app
	verb        string // "sent" or "received"
	endsAtBreak bool   // set for a listener, which must be free for any peer at the next touch
	// printsData is set if a text or a stream ends up on standard output.
	printsData bool
	// session is the latest one, if there was any.
	session *sessionReport
}

// announce names a session before any data moves in it.
func (a *app) announce(s *session.Session) sessionReport {
	r := describe(s)
	a.notice("%v as the %s, on the %s route at %s; fingerprint %s", r.PID, r.Role, r.Route, speed(r.Bitrate), r.Fingerprint)
	if r.Authenticated {
		a.notice("the peer is %s", r.peer())
	}
	a.caution(r)
	return r
}

func (j *transferJob) Run(ctx context.Context, s *session.Session) error {
	j.session = new(j.app.announce(s))
	defer j.app.endProgress()
	return j.mover.Run(ctx, transfer.Peer{
		Channel:       s,
		Role:          s.Role,
		Identity:      s.Identity,
		Fingerprint:   s.Fingerprint,
		IsReaderFault: reader.Faulty,
	})
}

func (j *transferJob) Resumable() bool { return !j.endsAtBreak && j.mover.Resumable() }

// do runs the job over as many sessions as it takes. If a link breaks for good after some data has
// moved, its error says whether the transfer can be resumed.
func (j *transferJob) do(ctx context.Context, e endpoint) error {
	before := j.Progress()
	err := e.Do(ctx, e.request, j)
	broken := errors.Is(err, link.ErrLost) || errors.Is(err, link.ErrSilent) || errors.Is(err, sec.ErrTerminated)
	progressed := j.Progress() != before
	if !broken || !progressed {
		return err
	}
	receiver, receives := j.mover.(*transfer.Receiver)
	if receives && j.endsAtBreak && receiver.AwaitsNextTouch() {
		return fmt.Errorf("%w; the transfer goes on at the next touch, if the sender is still running", err)
	}
	if !j.Final() {
		return explain.As(explain.Resumable, err)
	}
	return explain.As(explain.NotResumable, fmt.Errorf("the data is incomplete: %w", err))
}

func (j *transferJob) observer() transfer.Observer {
	return transfer.Observer{
		Progressed: j.app.showProgress,
		Stored:     j.reportStored,
		Warned:     func(err error) { j.app.warn("%v", err) },
	}
}

type itemReport struct {
	sessionReport
	Time    time.Time `json:"time"`
	Kind    string    `json:"kind"`
	Name    string    `json:"name,omitempty"`
	Path    string    `json:"path,omitempty"`
	Size    int64     `json:"size"`
	SHA256  hexBytes  `json:"sha256,omitempty"`
	Resumed int64     `json:"resumed"`
}

func (j *transferJob) reportStored(r transfer.Result) {
	report := itemReport{sessionReport: *j.session, Time: resultTime(), Kind: r.Kind.String(), Name: r.Name, Path: r.Path, Size: r.Size, Resumed: r.Resumed}
	if r.Kind != transfer.Folder {
		report.SHA256 = r.Digest[:]
	}
	what := cmp.Or(report.Path, r.Name, "a "+report.Kind)
	detail := size(r.Size)
	switch {
	case r.Kind == transfer.Folder:
		detail = "folder"
	case r.Resumed > 0 && r.Resumed == r.Size:
		detail += ", already there"
	case r.Resumed > 0:
		detail += ", resumed at " + size(r.Resumed)
	}
	// A stream or a text, even an empty one, leaves no room on standard output for a report.
	if j.printsData && !r.Named() {
		j.app.takeStdout()
	}
	if j.app.json || !j.app.quiet {
		result(j.app.console, report, row(fmt.Sprintf("%s %s (%s)", j.verb, what, detail)))
	}
}

type rawReport struct {
	sessionReport
	Time     time.Time `json:"time"`
	Kind     string    `json:"kind"`
	Sent     int64     `json:"sent"`
	Received int64     `json:"received"`
}

// runRaw moves bare data in one session.
func (a *app) runRaw(ctx context.Context, e endpoint, move func(*transfer.Raw, *session.Session) error) error {
	s, err := e.Establish(ctx, e.request)
	if err != nil {
		return err
	}
	defer s.Close(ctx)
	report := rawReport{sessionReport: a.announce(s), Kind: "raw"}
	raw := transfer.NewRaw(a.destination(ctx), transfer.Observer{Progressed: a.showProgress})
	raw.Framed = func() { a.warn("the peer uses nfcsec's transfer framing; pass --raw on both ends or on neither") }
	err = move(raw, s)
	a.endProgress()
	if err != nil {
		return sessionError{err, report.sessionReport}
	}
	report.Time = resultTime()
	report.Sent = raw.Sent
	report.Received = raw.Received
	if a.json {
		printJSON(a.console, report)
	}
	a.notice("sent %s and received %s; with --raw, nothing proves that all of it arrived", size(raw.Sent), size(raw.Received))
	return nil
}

func (a *app) destination(ctx context.Context) transfer.Destination {
	return transfer.Destination{
		Output:    &dataOutput{ctx: ctx, console: a.console},
		Overwrite: a.cfg.Overwrite,
		KeepTimes: a.cfg.KeepTimes,
		MaxSize:   a.cfg.MaxSize,
	}
}
