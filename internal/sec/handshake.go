package sec

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
)

// A mechanism is one PID's part in one handshake. The machine does the rest: order, encoding,
// the KDF and the exchange of MacTags.
type mechanism interface {
	// actReq and vfyReq are the Sender's steps. vfyReq ends by calling x.deriveKeys.
	actReq(ctx context.Context, x *exchange) *pdu.Fields
	vfyReq(ctx context.Context, x *exchange, actRes *pdu.Fields) (*pdu.Fields, error)
	// actRes and accept are the Recipient's steps. One of them calls x.deriveKeys.
	actRes(ctx context.Context, x *exchange, actReq *pdu.Fields) (*pdu.Fields, error)
	accept(ctx context.Context, x *exchange, vfyReq *pdu.Fields) error

	macTags(x *exchange) (a, b []byte)
	protection(x *exchange) protection
	// clear overwrites the mechanism's secrets, as far as Go allows.
	clear()
}

// newMechanism draws all the random values that a PID needs, its nonce last.
func newMechanism(pid pdu.PID, cfg *Config, role link.Role) (mechanism, error) {
	switch pid {
	case pdu.PID1:
		return newPID1(cfg)
	case pdu.PID2:
		return newPID2(cfg)
	case pdu.PID3:
		return newPID3(cfg, role)
	case pdu.PID4:
		return newPID4(cfg)
	}
	return nil, fmt.Errorf("%v is not supported", pid)
}

// A Handshake holds fresh keys and nonces for one session.
type Handshake struct {
	cfg        Config
	role       link.Role
	mechanisms map[pdu.PID]mechanism
}

// Prepare does the work that needs no peer, so that none of it delays a touch.
func Prepare(cfg Config, role link.Role) (*Handshake, error) {
	if len(cfg.PIDs) == 0 {
		return nil, errors.New("no PID is configured")
	}
	if role == link.Initiator {
		cfg.PIDs = cfg.PIDs[:1]
	}
	cfg.Rand = cmp.Or(cfg.Rand, rand.Reader)
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	h := &Handshake{cfg: cfg, role: role, mechanisms: map[pdu.PID]mechanism{}}
	for _, pid := range cfg.PIDs {
		m, err := newMechanism(pid, &h.cfg, role)
		if err != nil {
			return nil, err
		}
		h.mechanisms[pid] = m
	}
	return h, nil
}

// exchange is the state of a running handshake.
type exchange struct {
	wire
	cfg      *Config
	role     link.Role
	a, b     link.ID
	idA, idB []byte // as this PID encodes them
	na, nb   []byte
	keys     Keys
	// Set by the mechanisms that authenticate.
	authenticated bool
	peerCert      *x509.Certificate
	viaTTP        bool
	pairedAs      string

	actReq, actRes []byte // whole, for the fingerprint
}

// Run performs the handshake on a link whose ends have these NFCID3s. It works once.
func (h *Handshake) Run(ctx context.Context, l link.Link, local, peer link.ID) (*Session, error) {
	if h.mechanisms == nil {
		return nil, errors.New("a handshake cannot be used twice")
	}
	x := &exchange{wire: wire{link: l, tap: h.cfg.Tap}, cfg: &h.cfg, role: h.role, a: local, b: peer}
	defer h.wipe(x)
	steps := h.asSender
	if h.role == link.Target {
		steps = h.asRecipient
		x.a, x.b = peer, local
	}
	if err := steps(ctx, x); err != nil {
		return nil, x.fail(ctx, err)
	}
	s := newSession(x, h.mechanisms[x.pid])
	s.PeerNames = x.peerNames(ctx)
	return s, nil
}

// peerNames is for a handshake that is complete, so that a stranger cannot cause this work.
func (x *exchange) peerNames(ctx context.Context) []string {
	switch {
	case x.pairedAs != "": // it wrote its own certificate, so no name there counts
		return []string{x.pairedAs}
	case x.peerCert == nil || x.cfg.Certs.Names == nil:
		return nil
	}
	return x.cfg.Certs.Names(ctx, x.peerCert, x.viaTTP, x.cfg.Now())
}

// wipe overwrites the handshake's secrets. A Session has its own copy of what it needs.
func (h *Handshake) wipe(x *exchange) {
	for _, m := range h.mechanisms {
		m.clear()
	}
	h.mechanisms = nil
	x.keys = Keys{}
}

func (h *Handshake) asSender(ctx context.Context, x *exchange) error {
	x.begin(h.cfg.PIDs[0])
	m := h.mechanisms[x.pid]
	if err := x.sendFields(ctx, pdu.ActReq, m.actReq(ctx, x)); err != nil {
		return err
	}
	actRes, err := x.expect(ctx, pdu.ActRes)
	if err != nil {
		return err
	}
	vfyReq, err := m.vfyReq(ctx, x, actRes)
	if err != nil {
		return err
	}
	tagA, tagB := m.macTags(x)
	vfyReq[pdu.MacTagA] = tagA
	if err := x.sendFields(ctx, pdu.VfyReq, vfyReq); err != nil {
		return err
	}
	vfyRes, err := x.expect(ctx, pdu.VfyRes)
	if err != nil {
		return err
	}
	return checkTag(vfyRes, pdu.MacTagB, tagB)
}

func (h *Handshake) asRecipient(ctx context.Context, x *exchange) error {
	p, err := x.receive(ctx, pdu.ActReq)
	if err != nil {
		return err
	}
	m, ok := h.mechanisms[p.PID]
	if !ok {
		return CheckPID.errorf("the peer asked for %v, and this end accepts only %v", p.PID, h.cfg.PIDs)
	}
	if p.Service != h.cfg.Service {
		return CheckService.errorf("the peer asked for service %v, and this end accepts only %v", p.Service, h.cfg.Service)
	}
	x.begin(p.PID)
	actReq, err := x.parse(p)
	if err != nil {
		return err
	}
	actRes, err := m.actRes(ctx, x, actReq)
	if err != nil {
		return err
	}
	if err := x.sendFields(ctx, pdu.ActRes, actRes); err != nil {
		return err
	}
	vfyReq, err := x.awaitVfyReq(ctx)
	if err != nil {
		return err
	}
	if err := m.accept(ctx, x, vfyReq); err != nil {
		return err
	}
	tagA, tagB := m.macTags(x)
	if err := checkTag(vfyReq, pdu.MacTagA, tagA); err != nil {
		return err
	}
	return x.sendFields(ctx, pdu.VfyRes, &pdu.Fields{pdu.MacTagB: tagB})
}

func (x *exchange) begin(pid pdu.PID) {
	x.pid, x.service = pid, x.cfg.Service
	x.idA, x.idB = EntityIDs(pid, x.a, x.b)
}

// awaitVfyReq keeps waiting past the link's own timeout while the Sender may be asking the TTP.
func (x *exchange) awaitVfyReq(ctx context.Context) (*pdu.Fields, error) {
	deadline := x.cfg.Now().Add(TTPWait + time.Second)
	for {
		f, err := x.expect(ctx, pdu.VfyReq)
		mayBeAskingTTP := x.viaTTP && errors.Is(err, link.ErrSilent)
		if !mayBeAskingTTP || x.cfg.Now().After(deadline) {
			return f, err
		}
	}
}

func (x *exchange) sendFields(ctx context.Context, msg pdu.Msg, f *pdu.Fields) error {
	payload := pdu.LayoutOf(x.pid, msg, x.viaTTP).Marshal(f)
	p := pdu.PDU{Service: x.service, Msg: msg, PID: x.pid, Payload: payload}
	x.keepForFingerprint(p)
	return x.send(ctx, p)
}

func (x *exchange) expect(ctx context.Context, msg pdu.Msg) (*pdu.Fields, error) {
	p, err := x.receive(ctx, msg)
	if err != nil {
		return nil, err
	}
	return x.parse(p)
}

func (x *exchange) parse(p pdu.PDU) (*pdu.Fields, error) {
	x.keepForFingerprint(p)
	return x.fields(p, x.viaTTP)
}

func (x *exchange) keepForFingerprint(p pdu.PDU) {
	switch p.Msg {
	case pdu.ActReq:
		x.actReq = p.Marshal()
	case pdu.ActRes:
		x.actRes = p.Marshal()
	}
}

// deriveKeys derives the session's keys from Z, and wipes Z.
func (x *exchange) deriveKeys(prf PRF, z []byte) {
	defer clear(z)
	x.logKey("Z", z)
	x.keys = prf.Derive(x.na, x.nb, x.idA, x.idB, z)
}

func (x *exchange) logKey(name string, secret []byte) {
	if x.cfg.KeyLog != nil {
		x.cfg.KeyLog(x.na, x.nb, name, secret)
	}
}

// checkNonces verifies that a PDU repeats the nonces of this session.
func (x *exchange) checkNonces(f *pdu.Fields) error {
	sameNA := subtle.ConstantTimeCompare(f[pdu.NA], x.na)
	sameNB := subtle.ConstantTimeCompare(f[pdu.NB], x.nb)
	if sameNA&sameNB != 1 {
		return CheckNonce.errorf("the peer did not repeat this session's nonces: its PDU is altered or replayed")
	}
	return nil
}

func checkTag(f *pdu.Fields, field pdu.Field, want []byte) error {
	if subtle.ConstantTimeCompare(f[field], want) != 1 {
		return CheckTag.errorf("key confirmation failed: the tag %v does not verify", field)
	}
	return nil
}

func random(r io.Reader, n int) ([]byte, error) {
	b := make([]byte, n)
	if _, err := io.ReadFull(r, b); err != nil {
		return nil, fmt.Errorf("reading randomness: %w", err)
	}
	return b, nil
}
