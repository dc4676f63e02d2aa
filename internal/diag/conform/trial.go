package conform

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
	"nfcsec/internal/trace"
)

const (
	// answerTimeout is how long the peer has for an answer that is due.
	answerTimeout = 3 * time.Second
	// silenceWait is how long it must keep silent to show that it accepts a PDU.
	silenceWait = 150 * time.Millisecond
	// maxPeerENCs limits how many of the peer's own ENCs are skipped.
	maxPeerENCs = 64
)

// framingRefusal is in the ERROR with which nfcsec refuses data that lacks its framing.
// It is text on the wire, as released versions send it, and no message to this end's user.
const framingRefusal = "--raw"

// errHeld stops package sec where a case takes over.
var errHeld = errors.New("held back")

// trial is one case on one link. To package sec it is that link.
type trial struct {
	ctx   context.Context
	suite *Suite
	Subject
	lr  int
	err error // the suite cannot go on

	conn    *link.Conn
	session *sec.Session
	viaTTP  bool
	seen    pdu.Fields // the handshake's fields so far, from both ends
	ended   bool       // either end has said ERROR or TMN

	// intercept, if set, is given each PDU from package sec, and returns what to send in its place, if anything.
	intercept func(pdu.PDU) ([]byte, error)
}

func (t *trial) role() link.Role { return t.suite.Endpoint.Settings().Role }

func (t *trial) connect() {
	opts := t.suite.Endpoint.Settings().Link
	opts.FrameSize = cmp.Or(t.lr, opts.FrameSize)
	t.conn, t.err = t.suite.Endpoint.Connect(t.ctx, opts, t.suite.Request.Timeout)
	t.session = nil
	t.viaTTP = false
	t.seen = pdu.Fields{}
	t.ended = false
}

func (t *trial) finish() {
	if t.conn == nil {
		return
	}
	if !t.ended {
		_ = t.send(t.bare(pdu.Tmn).Marshal())
	}
	t.conn.Close()
	t.conn = nil
}

func (t *trial) bare(msg pdu.Msg) pdu.PDU { return pdu.PDU{Service: t.Service, Msg: msg, PID: t.PID} }

func (t *trial) layout(msg pdu.Msg) pdu.Layout { return pdu.LayoutOf(t.PID, msg, t.viaTTP) }

// note follows the session, whichever end a PDU is from.
func (t *trial) note(raw []byte) {
	p, err := pdu.Parse(raw)
	if p.Msg == pdu.Error || p.Msg == pdu.Tmn {
		t.ended = true
	}
	if err != nil {
		return
	}
	f, _ := t.layout(p.Msg).Parse(p.Payload)
	for field, value := range f {
		if value != nil {
			t.seen[field] = value
		}
	}
	if p.Msg == pdu.ActRes && f[pdu.TTP] != nil {
		t.viaTTP = pdu.Policy(f[pdu.TTP][0]) == pdu.Require
	}
}

func (t *trial) send(raw []byte) error {
	ctx, cancel := context.WithTimeout(t.ctx, 2*answerTimeout)
	defer cancel()
	t.suite.Request.Sec.Tap.Sent(trace.PDU, raw)
	t.note(raw)
	return t.conn.Send(ctx, raw)
}

func (t *trial) Send(_ context.Context, raw []byte) error {
	if t.intercept == nil {
		return t.send(raw)
	}
	p, _ := pdu.Parse(raw)
	replacement, err := t.intercept(p)
	if err != nil || replacement == nil {
		return err
	}
	return t.send(replacement)
}

func (t *trial) Receive(ctx context.Context) ([]byte, error) {
	raw, err := t.conn.Receive(ctx)
	if err == nil {
		t.suite.Request.Sec.Tap.Received(trace.PDU, raw)
		t.note(raw)
	}
	return raw, err
}

// await reports whether a PDU comes within wait. Receive then returns it.
func (t *trial) await(wait time.Duration) bool {
	_ = t.Await(t.ctx, wait)
	return t.conn.Pending()
}

func (t *trial) Await(ctx context.Context, d time.Duration) error { return t.conn.Await(ctx, d) }

// Pending hides what has arrived from package sec, which would otherwise take it while it fails.
func (t *trial) Pending() bool { return false }

func (t *trial) PartSize() int { return t.conn.PartSize() }

// next returns the peer's next PDU, or nil, and says what happened.
func (t *trial) next(wait time.Duration) (*pdu.PDU, string) {
	if !t.await(wait) {
		return nil, "nothing"
	}
	raw, _ := t.Receive(t.ctx)
	p, err := pdu.Parse(raw)
	switch {
	case p.Msg == pdu.Error:
		return &p, fmt.Sprintf("ERROR %.100q", p.ErrorText())
	case err != nil:
		return nil, err.Error()
	}
	return &p, p.Msg.String()
}

// reaction is next, past any data that the peer sends of its own accord.
func (t *trial) reaction(wait time.Duration) (p *pdu.PDU, seen string) {
	for range maxPeerENCs {
		p, seen = t.next(wait)
		if p == nil || p.Msg != pdu.Enc {
			break
		}
	}
	return p, seen
}

func passIf(ok bool, seen string) Verdict {
	if ok {
		return Verdict{Pass, seen}
	}
	return Verdict{Fail, seen}
}

// wantError sends a PDU that must be refused.
func (t *trial) wantError(raw []byte) Verdict {
	_ = t.send(raw)
	p, seen := t.reaction(answerTimeout)
	return passIf(p != nil && p.Msg == pdu.Error, seen)
}

// wantNoError sends PDUs that must not be refused.
func (t *trial) wantNoError(raws ...[]byte) Verdict {
	for _, raw := range raws {
		err := t.send(raw)
		if err == nil {
			continue
		}
		// A peer that has ended the session, or has answered, may be gone without any fault.
		if !t.ended && !t.conn.Pending() {
			return Verdict{Fail, err.Error()}
		}
	}
	p, seen := t.reaction(silenceWait)
	if p != nil && bytes.Contains(p.Payload, []byte(framingRefusal)) {
		return Verdict{Skip, seen}
	}
	return passIf(p == nil || p.Msg != pdu.Error, seen)
}

// handshake lets package sec run, through any intercept.
func (t *trial) handshake() (err error) {
	cfg := t.suite.Request.Sec
	cfg.PIDs = []pdu.PID{t.PID}
	cfg.Service = t.Service
	cfg.Tap = nil // the trial traces what is really sent
	ctx, cancel := context.WithTimeout(t.ctx, 2*answerTimeout+sec.TTPWait)
	defer cancel()
	h, err := sec.Prepare(cfg, t.role())
	if err != nil {
		return err
	}
	info := t.conn.Info()
	t.session, err = h.Run(ctx, t, info.LocalID, info.PeerID)
	return err
}

// hold runs step, and returns the PDU of that kind which package sec would have sent in it.
func (t *trial) hold(msg pdu.Msg, step func() error) (held *pdu.PDU, err error) {
	t.intercept = func(p pdu.PDU) ([]byte, error) {
		if p.Msg == msg && held == nil {
			held = &p
		}
		if held != nil {
			return nil, errHeld
		}
		return p.Marshal(), nil
	}
	defer func() { t.intercept = nil }()
	err = step()
	return held, err
}

// confirm runs a good handshake. It lets a Sender speak first, as both ends share one SN.
func (t *trial) confirm() *Verdict {
	if err := t.handshake(); err != nil {
		return &Verdict{Fail, "the handshake failed: " + err.Error()}
	}
	for range maxPeerENCs {
		if !t.peerSendsFirst() {
			return nil
		}
		_, err := t.session.Receive(t.ctx)
		if errors.Is(err, sec.ErrTerminated) {
			return &Verdict{Skip, "the peer ended the session first"}
		}
		if err != nil {
			return &Verdict{Fail, "after the handshake: " + err.Error()}
		}
	}
	return &Verdict{Skip, "the peer keeps sending"}
}

// peerSendsFirst reports whether a PDU has come. Only a Sender is given time to send one.
func (t *trial) peerSendsFirst() bool {
	if t.role() == link.Target {
		return t.await(silenceWait)
	}
	return t.conn.Pending()
}

// seal returns this end's next ENC, unsent.
func (t *trial) seal(data []byte) []byte {
	var raw []byte
	t.intercept = func(p pdu.PDU) ([]byte, error) {
		raw = p.Marshal()
		return nil, nil
	}
	defer func() { t.intercept = nil }()
	_ = t.session.Send(t.ctx, data)
	return raw
}

// reach runs the session correctly up to where this end would send msg, and returns that PDU.
func (t *trial) reach(msg pdu.Msg) (pdu.PDU, *Verdict) {
	if msg != pdu.Enc {
		held, err := t.hold(msg, t.handshake)
		if held == nil {
			return pdu.PDU{}, &Verdict{Fail, fmt.Sprintf("the handshake failed before %v: %v", msg, err)}
		}
		return *held, nil
	}
	if v := t.confirm(); v != nil || t.Service == pdu.SSE {
		return t.filler(pdu.Enc), v
	}
	p, _ := pdu.Parse(t.seal([]byte("conform\n")))
	return p, nil
}

// filler is a PDU of the right form, and no more.
func (t *trial) filler(msg pdu.Msg) pdu.PDU {
	p, f := t.bare(msg), new(pdu.Fields)
	for _, slot := range t.layout(msg) {
		switch field := slot.Field; {
		case t.seen[field] != nil && field != pdu.AuthEncData:
			f[field] = t.seen[field]
		case field == pdu.CertA || field == pdu.CertB:
			f[field] = pdu.NewCert(field, t.suite.Request.Sec.Certs.Cert.Raw)
		case field == pdu.ResA || field == pdu.ResB:
			f[field] = pdu.NewRes(field, true, t.suite.Request.Sec.Certs.Cert.Raw)
		case field == pdu.AuthEncData:
			f[field] = make([]byte, max(slot.Size, pdu.TagSize))
		default:
			f[field] = make([]byte, slot.Size)
		}
	}
	p.Payload = t.layout(msg).Marshal(f)
	return p
}

// edited returns a PDU with its fields changed.
func (t *trial) edited(p pdu.PDU, edit func(*pdu.Fields)) []byte {
	f, _ := t.layout(p.Msg).Parse(bytes.Clone(p.Payload))
	edit(f)
	p.Payload = t.layout(p.Msg).Marshal(f)
	return p.Marshal()
}

// signAgain makes this end's signature cover what the fields now hold, so that a later check is reached.
func (t *trial) signAgain(f *pdu.Fields) {
	info := t.conn.Info()
	certs := t.suite.Request.Sec.Certs
	switch {
	case f[pdu.SigA] != nil:
		idA, idB := sec.EntityIDs(t.PID, info.LocalID, info.PeerID)
		f[pdu.SigA], _ = sec.Sign(certs.Key, idA, idB, f[pdu.NA], f[pdu.NB], f[pdu.QA])
	case f[pdu.SigB] != nil:
		idA, idB := sec.EntityIDs(t.PID, info.PeerID, info.LocalID)
		f[pdu.SigB], _ = sec.Sign(certs.Key, idB, idA, f[pdu.TTP], f[pdu.NB], f[pdu.NA], f[pdu.QB])
	}
}
