package decode

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"strconv"
	"time"

	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
)

// session is what has been seen since an ACT_REQ.
type session struct {
	pid     pdu.PID
	service pdu.Service
	viaTTP  bool
	// handshakeGap is set once a handshake PDU is missing or unreadable. The later ones cannot be verified.
	handshakeGap bool
	// staleIDs is set if the IDs served an earlier session, so that the capture may lack a new activation.
	staleIDs  bool
	due, last pdu.Msg
	// seen holds each handshake field as it first came.
	seen    pdu.Fields
	actReq  []byte
	snv     int // the SN of the last ENC
	lastEnc []byte
	verifier
}

// senderOf returns Unknown for a PDU that either end may send.
func senderOf(msg pdu.Msg) Party {
	switch msg {
	case pdu.ActReq, pdu.VfyReq:
		return A
	case pdu.ActRes, pdu.VfyRes:
		return B
	}
	return Unknown
}

// dueAfter returns the PDU that follows msg in a session that goes on.
func dueAfter(msg pdu.Msg) pdu.Msg {
	switch msg {
	case pdu.ActReq:
		return pdu.ActRes
	case pdu.ActRes:
		return pdu.VfyReq
	case pdu.VfyReq:
		return pdu.VfyRes
	}
	return pdu.Enc
}

func (d *Decoder) pdu(e *Entry, out bool) {
	p, err := pdu.Parse(e.Data)
	e.From = senderOf(p.Msg)
	e.To = e.From.peer()
	d.locate(e, out)
	hasDirection := !d.undirected && !e.pasted()
	if d.local != "" && hasDirection {
		e.setDirection(d.local, d.local.peer(), out)
	}
	if d.suspect != nil && p.Msg != pdu.Error && e.From != d.suspect.From {
		d.suspect = nil // its receiver went on, so the capture was at fault
	}
	if err != nil && p.Msg != pdu.Error {
		e.Name = "PDU"
		e.addHex("octets", e.Data, "")
		e.fault("%v", err)
		return
	}
	e.Name = p.Msg.String()
	e.addHex("SEP", e.Data[:1], "service "+p.Service.String())
	switch p.Msg {
	case pdu.Error:
		e.addText("text", p.ErrorText())
		e.fault("%s refuses the session", e.From.name())
		d.session = nil
	case pdu.Tmn:
		d.session = nil
	default:
		d.follow(e, p)
	}
}

// outOfTurn reports a PDU in the wrong place. That is a Problem if the capture is known to be
// complete. Otherwise the capture may only lack what is named, and the PDU gets a Lack.
func (d *Decoder) outOfTurn(e *Entry, lacking, format string, args ...any) {
	complete := !d.eventsMissing && !d.uncounted
	if complete {
		e.fault(format, args...)
		return
	}
	if !d.eventsMissing && e.From != Unknown {
		d.suspect = &Entry{Number: e.Number, From: e.From, Problem: fmt.Sprintf(format, args...)}
	}
	d.eventsMissing = true
	e.eventsMissing = true
	e.Lack = fmt.Sprintf("the capture lacks %s before this", lacking)
}

// follow places a PDU in its session, and reads and checks its fields.
func (d *Decoder) follow(e *Entry, p pdu.PDU) {
	if p.Msg == pdu.ActReq {
		d.beginSession(e, p)
	} else {
		d.checkOrder(e, p)
	}
	s := d.session
	if s == nil {
		d.guess(e, p)
		return
	}
	misplaced := e.Problem != "" && p.Msg != pdu.ActReq

	layout := pdu.LayoutOf(s.pid, p.Msg, s.viaTTP)
	if layout == nil {
		e.addHex("payload", p.Payload, "")
		if p.Msg == pdu.ActReq { // it names the PID itself, so missing packets explain nothing
			e.eventsMissing = false
		}
		e.mismatch("%v is unknown", s.pid)
		return
	}
	f, err := layout.Parse(p.Payload)
	mayBeOfAnotherSession := e.eventsMissing && p.Msg != pdu.ActReq
	if err != nil && mayBeOfAnotherSession {
		d.session = nil
		d.guess(e, p)
		return
	}
	addFields(e, layout, f)
	if err != nil {
		e.fault("%v", err)
		return
	}
	if misplaced {
		return
	}

	if p.Msg != s.due {
		s.handshakeGap = true
	}
	s.last = p.Msg
	s.due = dueAfter(p.Msg)
	if p.Msg == pdu.Enc {
		d.enc(e, f)
	} else if !s.handshakeGap {
		d.handshake(e, p.Msg, f)
	}
}

func (d *Decoder) beginSession(e *Entry, actReq pdu.PDU) {
	if d.session != nil && d.startSeen {
		d.outOfTurn(e, "the end of the last session", "ACT_REQ came where %v was due", d.session.due)
	}
	d.session = &session{pid: actReq.PID, service: actReq.Service, actReq: e.Data, staleIDs: d.hadSession && d.startSeen}
	d.hadSession = true
	e.addHex("PID", e.Data[1:2], "")
}

// checkOrder checks that a PDU other than ACT_REQ is the one that is due. It forgets the session
// if the PDU seems to be of a later one, whose start the capture lacks.
func (d *Decoder) checkOrder(e *Entry, p pdu.PDU) {
	s := d.session
	if s == nil {
		if d.startSeen && !d.eventsMissing {
			d.outOfTurn(e, "ACT_REQ", "%v came outside a session", p.Msg)
		}
		return
	}
	dataInSSE := p.Msg == pdu.Enc && s.service == pdu.SSE
	switch {
	case p.Msg < s.due:
		d.outOfTurn(e, "a new ACT_REQ", "%v came where %v was due", p.Msg, s.due)
		if e.Lack != "" {
			d.session = nil
		}
	case p.Msg > s.due && d.startSeen:
		d.outOfTurn(e, s.due.String(), "%v came where %v was due", p.Msg, s.due)
	case p.Service != s.service || dataInSSE:
		e.mismatch("this %v does not belong in a session for service %v", p.Msg, s.service)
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
				e.addText("read as", pid.String()+", as its ACT_REQ is not here")
				addFields(e, layout, f)
				return
			}
			if firstErr == nil {
				firstErr = err
			}
		}
	}
	e.addHex("payload", p.Payload, "")
	if d.PID == 0 {
		e.fault("malformed PDU: its %d bytes fit no PID's %v", len(p.Payload), p.Msg)
	} else {
		e.fault("%v", firstErr)
	}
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
			description := describeCert(e, field, der)
			if valid {
				note = "valid: " + description
			} else {
				note = "invalid: " + description
				e.fault("the TTP rejects the certificate in %v", field)
			}
		}
		e.addHex(field.String(), f[field], note)
	}
}

func describeCert(e *Entry, field pdu.Field, der []byte) string {
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		e.fault("the certificate in %v cannot be read: %v", field, err)
		return "unreadable"
	}
	outOfDate := e.Time.Before(cert.NotBefore) || e.Time.After(cert.NotAfter)
	if outOfDate && !e.pasted() {
		e.fault("the certificate in %v was expired or not yet valid at the time that the trace gives", field)
	}
	return fmt.Sprintf("%v, from %v, until %s", cert.Subject, cert.Issuer, cert.NotAfter.Format(time.DateOnly))
}

// handshake checks the fields of a handshake PDU that is in its place.
func (d *Decoder) handshake(e *Entry, msg pdu.Msg, f *pdu.Fields) {
	s := d.session
	for field, value := range f {
		if value == nil {
			continue
		}
		isNonce := pdu.Field(field) == pdu.NA || pdu.Field(field) == pdu.NB
		if s.seen[field] == nil {
			s.seen[field] = value
		} else if isNonce && !bytes.Equal(value, s.seen[field]) {
			e.mismatch("%v is not the one that was sent before", pdu.Field(field))
		}
	}
	for _, field := range []pdu.Field{pdu.QA, pdu.QB} {
		if f[field] != nil && !sec.ValidPoint(s.pid, f[field]) {
			e.fault("%v is not a point on the curve", field)
		}
	}
	if msg == pdu.ActRes {
		if s.pid == pdu.PID3 {
			s.agreeOnPolicy(e, f)
		}
		d.beginVerifying(e)
	}
	s.verifyHandshake(e, msg, f)
}

// agreeOnPolicy notes whether the TTP is used, and checks that ACT_REQ allowed that answer.
func (s *session) agreeOnPolicy(e *Entry, actRes *pdu.Fields) {
	asked := pdu.Policy(s.seen[pdu.TTP][0])
	result := pdu.Policy(actRes[pdu.TTP][0])
	s.viaTTP = result == pdu.Require
	allowed := asked == pdu.Any || asked == result
	if result == pdu.Any || !allowed {
		e.mismatch("TTP policy conflict: %v is no answer to %v", result, asked)
	}
}

// beginVerifying sets up the verifier at ACT_RES. That takes both ends' IDs; without them, it says so.
func (d *Decoder) beginVerifying(e *Entry) {
	s := d.session
	switch {
	case len(d.ids) == 2:
		fingerprint := sec.Fingerprint(d.ids[A], d.ids[B], s.actReq, e.Data)
		e.addHex("fingerprint", fingerprint[:], "not on the wire")
		s.verifier = verifier{
			active:            true,
			a:                 d.ids[A],
			b:                 d.ids[B],
			log:               d.Keys,
			fingerprint:       fingerprint,
			counters:          newCounters(),
			readings:          map[Party]reading{},
			fixedStartVarNote: d.FixedStartVarNote,
		}
		logged := s.secret("Z") != nil || s.secret("KEIA") != nil
		if d.Keys != nil && !logged {
			e.addText("keys", "the key log has none for this session")
		}
	case !e.pasted():
		e.Lack = "the capture lacks the activation, whose IDs tags and signatures cover, so none is checked"
	case d.Keys != nil:
		e.addText("keys", "unused: tags cover the IDs, so paste ATR_REQ and ATR_RES too, or Select, its response and Open")
	}
}

// enc checks the SN of an ENC, and opens it.
func (d *Decoder) enc(e *Entry, f *pdu.Fields) {
	s := d.session
	sn := f.Int(pdu.SN)
	if bytes.Equal(e.Data, s.lastEnc) {
		e.annotate(pdu.SN, fmt.Sprintf("%d, a duplicate", sn))
		return
	}
	if due := s.snv + 1; sn != due {
		s.skipped = true
		firstPasted := e.pasted() && s.snv == 0 // a paste may begin at any ENC
		if !firstPasted {
			d.outOfTurn(e, fmt.Sprintf("the ENC with SN %d", due), "SN is %d where %d was due", sn, due)
		}
	}
	s.snv = sn
	s.lastEnc = e.Data
	s.open(e, f)
}
