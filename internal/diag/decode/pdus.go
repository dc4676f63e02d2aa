package decode

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"fmt"
	"strconv"
	"time"

	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
)

// session is what has been seen since an ACT_REQ.
type session struct {
	pid         pdu.PID
	service     pdu.Service
	viaTTP, gap bool
	staleIDs    bool // they served an earlier session, so a capture may lack a new activation
	due, last   pdu.Msg
	// seen holds each handshake field as it first came.
	seen    pdu.Fields
	actReq  []byte
	snv     int
	lastEnc []byte
	verifier
}

var (
	senders = map[pdu.Msg]Party{pdu.ActReq: A, pdu.ActRes: B, pdu.VfyReq: A, pdu.VfyRes: B}
	follows = map[pdu.Msg]pdu.Msg{pdu.ActReq: pdu.ActRes, pdu.ActRes: pdu.VfyReq, pdu.VfyReq: pdu.VfyRes, pdu.VfyRes: pdu.Enc, pdu.Enc: pdu.Enc}
)

func (d *Decoder) pdu(e *Entry, out bool) {
	p, err := pdu.Parse(e.Data)
	e.From = cmp.Or(senders[p.Msg], Unknown)
	e.To = e.From.peer()
	if d.locate(e, out); d.local != "" && !d.undirected && !e.Time.IsZero() {
		e.between(d.local, d.local.peer(), out)
	}
	if d.suspect != nil && p.Msg != pdu.Error && e.From != d.suspect.From {
		d.suspect = nil
	}
	if err != nil && p.Msg != pdu.Error {
		e.Name = "PDU"
		e.add("octets", e.Data, "")
		e.fault("%v", err)
		return
	}
	e.Name = p.Msg.String()
	e.add("SEP", e.Data[:1], "service "+p.Service.String())
	switch p.Msg {
	case pdu.Error:
		e.say("text", p.ErrorText())
		e.fault("%s refuses the session", e.From.name())
		fallthrough
	case pdu.Tmn:
		d.session = nil
	default:
		d.follow(e, p)
	}
}

// outOfTurn reports a PDU that would be in place if the capture merely lacked something.
func (d *Decoder) outOfTurn(e *Entry, lacking, format string, args ...any) {
	if !d.unsure && !d.uncounted {
		e.fault(format, args...)
		return
	}
	if !d.unsure && e.From != Unknown {
		d.suspect = &Entry{Number: e.Number, From: e.From, Problem: fmt.Sprintf(format, args...)}
	}
	d.unsure, e.unsure, e.Lack = true, true, fmt.Sprintf("the capture lacks %s before this", lacking)
}

// follow places a PDU in its session.
func (d *Decoder) follow(e *Entry, p pdu.PDU) {
	s := d.session
	switch {
	case p.Msg == pdu.ActReq:
		if s != nil && d.linked {
			d.outOfTurn(e, "the end of the last session", "ACT_REQ came where %v was due", s.due)
		}
		s = &session{pid: p.PID, service: p.Service, actReq: e.Data, staleIDs: d.used && d.linked}
		d.session, d.used = s, true
		e.add("PID", e.Data[1:2], "")
	case s == nil:
		if d.linked && !d.unsure {
			d.outOfTurn(e, "ACT_REQ", "%v came outside a session", p.Msg)
		}
		d.guess(e, p)
		return
	case p.Msg < s.due:
		if d.outOfTurn(e, "a new ACT_REQ", "%v came where %v was due", p.Msg, s.due); e.Lack != "" {
			d.session = nil
			d.guess(e, p)
			return
		}
	case p.Msg > s.due && d.linked:
		d.outOfTurn(e, s.due.String(), "%v came where %v was due", p.Msg, s.due)
	case p.Service != s.service || p.Msg == pdu.Enc && s.service == pdu.SSE:
		e.mismatch("this %v does not belong in a session for service %v", p.Msg, s.service)
	}
	layout, misplaced := pdu.LayoutOf(s.pid, p.Msg, s.viaTTP), e.Problem != "" && p.Msg != pdu.ActReq
	if layout == nil {
		e.add("payload", p.Payload, "")
		e.unsure = e.unsure && p.Msg != pdu.ActReq
		e.mismatch("%v is unknown", s.pid)
		return
	}
	f, err := layout.Parse(p.Payload)
	if err != nil && e.unsure && p.Msg != pdu.ActReq { // it may be of another session
		d.session = nil
		d.guess(e, p)
		return
	}
	addFields(e, layout, f)
	if err != nil {
		e.fault("%v", err)
	}
	if err != nil || misplaced {
		return
	}
	// Once a handshake PDU is missing or unreadable, the later ones cannot be checked.
	s.gap = s.gap || p.Msg != s.due
	s.due, s.last = follows[p.Msg], p.Msg
	if p.Msg == pdu.Enc {
		d.sequence(e, f)
	} else if !s.gap {
		d.handshake(e, p.Msg, f)
	}
}

// guess reads a PDU whose session is not known.
func (d *Decoder) guess(e *Entry, p pdu.PDU) {
	var firstErr error
	for _, pid := range []pdu.PID{pdu.PID1, pdu.PID2, pdu.PID4, pdu.PID3} {
		if d.PID != 0 && pid != d.PID {
			continue
		}
		for _, viaTTP := range []bool{false, true} {
			layout := pdu.LayoutOf(pid, p.Msg, viaTTP)
			f, err := layout.Parse(p.Payload)
			if err == nil {
				e.say("read as", pid.String()+", as its ACT_REQ is not here")
				addFields(e, layout, f)
				return
			}
			firstErr = cmp.Or(firstErr, err)
		}
	}
	e.add("payload", p.Payload, "")
	if d.PID == 0 {
		e.fault("malformed PDU: its %d bytes fit no PID's %v", len(p.Payload), p.Msg)
	}
	e.fault("%v", firstErr)
}

func addFields(e *Entry, layout pdu.Layout, f *pdu.Fields) {
	for _, slot := range layout {
		field := slot.Field
		if f[field] == nil {
			return
		}
		note := ""
		switch field {
		case pdu.TTP:
			note = pdu.Policy(f[field][0]).String()
		case pdu.SN, pdu.DataLen:
			note = strconv.Itoa(f.Int(field))
		case pdu.CertA, pdu.CertB:
			note = describeCert(e, field, f.Cert(field))
		case pdu.ResA, pdu.ResB:
			valid, der := f.Res(field)
			if note = "valid: " + describeCert(e, field, der); !valid {
				note = "in" + note
				e.fault("the TTP rejects the certificate in %v", field)
			}
		}
		e.add(field.String(), f[field], note)
	}
}

func describeCert(e *Entry, field pdu.Field, der []byte) string {
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		e.fault("the certificate in %v cannot be read: %v", field, err)
		return "unreadable"
	}
	if !e.Time.IsZero() && (e.Time.Before(cert.NotBefore) || e.Time.After(cert.NotAfter)) {
		e.fault("the certificate in %v was expired or not yet valid at the time that the trace gives", field)
	}
	return fmt.Sprintf("%v, from %v, until %s", cert.Subject, cert.Issuer, cert.NotAfter.Format(time.DateOnly))
}

func (d *Decoder) handshake(e *Entry, msg pdu.Msg, f *pdu.Fields) {
	s := d.session
	for field, value := range f {
		isNonce := pdu.Field(field) == pdu.NA || pdu.Field(field) == pdu.NB
		if s.seen[field] == nil {
			s.seen[field] = value
		} else if isNonce && value != nil && !bytes.Equal(value, s.seen[field]) {
			e.mismatch("%v is not the one that was sent before", pdu.Field(field))
		}
	}
	for _, field := range []pdu.Field{pdu.QA, pdu.QB} {
		if f[field] != nil && !sec.ValidPoint(s.pid, f[field]) {
			e.fault("%v is not a point on the curve", field)
		}
	}
	if msg == pdu.ActRes && s.pid == pdu.PID3 {
		asked, result := pdu.Policy(s.seen[pdu.TTP][0]), pdu.Policy(f[pdu.TTP][0])
		if s.viaTTP = result == pdu.Require; result == pdu.Any || asked != pdu.Any && asked != result {
			e.mismatch("TTP policy conflict: %v is no answer to %v", result, asked)
		}
	}
	switch {
	case msg != pdu.ActRes:
	case len(d.ids) == 2:
		fingerprint := sec.Fingerprint(d.ids[A], d.ids[B], s.actReq, e.Data)
		e.add("fingerprint", fingerprint[:], "not on the wire")
		s.begin(e, d.ids[A], d.ids[B], d.Keys)
	case e.Time.IsZero() && d.Keys != nil:
		e.say("keys", "unused: tags cover the IDs, so paste ATR_REQ and ATR_RES too, or Select, its response and Open")
	case !e.Time.IsZero():
		e.Lack = "the capture lacks the activation, whose IDs tags and signatures cover, so none is checked"
	}
	s.verifyHandshake(e, msg, f)
}

func (d *Decoder) sequence(e *Entry, f *pdu.Fields) {
	s, sn := d.session, f.Int(pdu.SN)
	if bytes.Equal(e.Data, s.lastEnc) {
		e.annotate(pdu.SN, fmt.Sprintf("%d, a duplicate", sn))
		return
	}
	if sn != s.snv+1 && (s.snv > 0 || !e.Time.IsZero()) {
		d.outOfTurn(e, fmt.Sprintf("the ENC with SN %d", s.snv+1), "SN is %d where %d was due", sn, s.snv+1)
	}
	s.skipped = s.skipped || sn != s.snv+1
	s.snv, s.lastEnc = sn, e.Data
	s.open(e, f)
}
