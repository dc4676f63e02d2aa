package decode

import (
	"bytes"
	"crypto/subtle"
	"crypto/x509"
	"strconv"
	"unicode/utf8"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
	"nfcsec/internal/sec/aesmac"
	"nfcsec/internal/trace/capture"
)

// verifier recomputes a session's cryptography. It has its own formulas because each may have to
// be tried in several readings, and package sec knows only one.
type verifier struct {
	active      bool // the IDs are known
	a, b        link.ID
	log         capture.Keys
	readings    map[Party]reading
	fingerprint [16]byte
	counters    counters // PID 01
	skipped     bool     // an ENC is missing, and with it the place of the counters
	stream      streamStage

	fixedStartVarNote string // see Decoder
}

func (s *session) secret(name string) []byte {
	secret := s.log.Find(s.seen[pdu.NA], s.seen[pdu.NB], name)
	if name != "Z" && len(secret) != len(sec.Key{}) {
		return nil
	}
	return secret
}

func (s *session) ids(r reading) (idA, idB []byte) {
	if r.has(otherIDs) {
		return s.a[:], s.b[:]
	}
	return sec.EntityIDs(s.pid, s.a, s.b)
}

// hasAuthKeys reports whether the key log has the two keys that PID 04 derives from the PSK.
func (s *session) hasAuthKeys() bool { return s.secret("KEIA") != nil && s.secret("MKA") != nil }

// prf returns the PRF of the session's PID, or with other set the one of the other PIDs.
func (s *session) prf(other bool) sec.PRF {
	xcbc := s.pid == pdu.PID1
	if other {
		xcbc = !xcbc
	}
	if xcbc {
		return aesmac.XCBC
	}
	return aesmac.CMAC
}

func (s *session) keys(r reading) sec.Keys {
	idA, idB := s.ids(r)
	return s.prf(r.has(otherKDF)).Derive(s.seen[pdu.NA], s.seen[pdu.NB], idA, idB, s.secret("Z"))
}

// check tries a field under each reading, and keeps the one that fits for its writer's later PDUs.
func (s *session) check(e *Entry, field pdu.Field, at step, verifies func(reading) bool) bool {
	base := s.readings[e.From]
	for _, r := range candidates(base, at, s.pid) {
		if !verifies(r) {
			continue
		}
		e.annotate(field, "verified")
		s.readings[e.From] = r
		if r != base {
			e.annotate(field, "verified only under another reading")
			e.fault("%v does not verify; %s seems to use %s", field, e.From.name(), s.explain(r, base))
		}
		return true
	}
	if s.staleIDs {
		e.eventsMissing = true
	}
	if !e.eventsMissing {
		e.annotate(field, "does not verify")
	}
	e.mismatch("%v does not verify under any reading that was tried: it was altered, or made with other keys", field)
	return false
}

func (s *session) verifyHandshake(e *Entry, msg pdu.Msg, f *pdu.Fields) {
	if !s.active || msg == pdu.ActReq {
		return
	}
	na, nb := s.seen[pdu.NA], s.seen[pdu.NB]
	if f[pdu.SigB] != nil {
		s.checkSignature(e, f, pdu.SigB, pdu.CertB, func(idA, idB []byte) [][]byte {
			return [][]byte{idB, idA, f[pdu.TTP], nb, na, f[pdu.QB]}
		})
	}
	if f[pdu.SigA] != nil {
		s.checkSignature(e, f, pdu.SigA, pdu.CertA, func(idA, idB []byte) [][]byte {
			return [][]byte{idA, idB, na, nb, f[pdu.QA]}
		})
	}
	if f[pdu.AuthEncData] != nil && s.hasAuthKeys() {
		s.checkSealed(e, f, msg)
	}
	for _, tag := range []pdu.Field{pdu.MacTagA, pdu.MacTagB} {
		if f[tag] != nil && s.secret("Z") != nil {
			s.check(e, tag, confirming, func(r reading) bool { return bytes.Equal(f[tag], s.macTag(tag, r)) })
		}
	}
}

func (s *session) checkSignature(e *Entry, f *pdu.Fields, sig, signer pdu.Field, message func(idA, idB []byte) [][]byte) {
	if cert, err := x509.ParseCertificate(s.seen.Cert(signer)); err == nil {
		s.check(e, sig, signing, func(r reading) bool { return sec.Verify(cert, f[sig], message(s.ids(r))...) })
	}
}

// startValue is the PRF output that GCM nonces are cut from.
func (s *session) startValue(mk, k []byte) sec.Key {
	return s.prf(false).Sum(sec.Key(mk), k, s.seen[pdu.NA], s.seen[pdu.NB], []byte{3})
}

func (s *session) checkSealed(e *Entry, f *pdu.Fields, msg pdu.Msg) {
	v := s.startValue(s.secret("MKA"), s.secret("KEIA"))
	iv := v[:12]
	if msg == pdu.VfyReq {
		iv = v[4:]
	}
	s.check(e, pdu.AuthEncData, sealing, func(r reading) bool {
		aad := []byte{e.Data[0], byte(pdu.PID4)}
		if r.has(aadWithoutPID) {
			aad[1] = 0
		}
		_, err := sec.GCM(sec.Key(s.secret("KEIA"))).Open(nil, iv, f[pdu.AuthEncData], aad)
		return err == nil
	})
}

func (s *session) macTag(tag pdu.Field, r reading) []byte {
	idA, idB := s.ids(r)
	valueA, valueB := s.seen[pdu.QA], s.seen[pdu.QB]
	msgA, msgB := byte(3), byte(2)
	if s.pid == pdu.PID4 {
		valueA, valueB = s.seen[pdu.NA], s.seen[pdu.NB]
		msgA, msgB = 2, 3
	}
	if r.has(swappedMsgIDs) {
		msgA, msgB = msgB, msgA
	}
	prf := s.prf(r.has(otherTagMAC))
	mk := s.keys(r).MK
	if tag == pdu.MacTagB {
		return prf.Tag(mk, []byte{msgB}, idB, idA, valueB, valueA)
	}
	return prf.Tag(mk, []byte{msgA}, idA, idB, valueA, valueB)
}

// maxQuoted is the most decrypted data, in bytes, that is also shown as text.
const maxQuoted = 200

// open verifies and decrypts an ENC.
func (s *session) open(e *Entry, f *pdu.Fields) {
	if !s.active || s.secret("Z") == nil {
		return
	}
	if s.pid == pdu.PID4 && !s.hasAuthKeys() {
		return
	}
	var data []byte
	var ok bool
	if s.pid == pdu.PID1 {
		data, ok = s.openCTR(e, f)
	} else {
		data, ok = s.openGCM(e, f)
	}
	if !ok {
		return
	}
	e.addHex("data", data, quote(data))
	s.followStream(e, data)
}

// quote returns decrypted data as text, or nothing if it is long or not text.
func quote(data []byte) string {
	if len(data) > maxQuoted || !utf8.Valid(data) {
		return ""
	}
	return strconv.Quote(string(data))
}

// possibleWriters returns both ends if the capture does not show which one sent an ENC.
func possibleWriters(e *Entry) []Party {
	if e.From == Unknown {
		return []Party{A, B}
	}
	return []Party{e.From}
}

// openGCM tries each reading, and both ends as the writer if the capture does not show which it is.
func (s *session) openGCM(e *Entry, f *pdu.Fields) (data []byte, verified bool) {
	writers := possibleWriters(e)
	verified = s.check(e, pdu.AuthEncData, encrypting, func(r reading) bool {
		for _, writer := range writers {
			plain, ok := s.openGCMAs(e, f, writer, r)
			if !ok {
				continue
			}
			data = plain
			if r == 0 { // only nfcsec's own nonces show the writer
				e.From, e.To = writer, writer.peer()
			}
			return true
		}
		return false
	})
	return data, verified
}

func (s *session) openGCMAs(e *Entry, f *pdu.Fields, writer Party, r reading) ([]byte, bool) {
	k := s.keys(r)
	start := s.startValue(k.MK[:], k.KE[:])
	if s.pid == pdu.PID4 && !r.has(startVarAsPID2) {
		start = s.startValue(s.secret("MKA"), s.secret("KEIA"))
	}
	nonce := start[2:14]
	aad := append([]byte{e.Data[0], 0}, f[pdu.SN]...)
	if !r.has(fixedStartVar) {
		subtle.XORBytes(nonce[9:], nonce[9:], pdu.Uint(f.Int(pdu.SN)-1, pdu.SNSize))
		if writer == B && !r.has(nonceWithoutSide) {
			nonce[8] ^= 1
		}
	}
	if r.has(aadWithPID) {
		aad[1] = byte(s.pid)
	}
	data, err := sec.GCM(k.KE).Open(nil, nonce, f[pdu.AuthEncData], aad)
	return data, err == nil
}

// openCTR verifies an ENC of PID 01, and decrypts it unless an earlier one is missing.
func (s *session) openCTR(e *Entry, f *pdu.Fields) (data []byte, decrypted bool) {
	r := s.readings[e.From]
	tag := s.prf(r.has(otherTagMAC)).Tag(s.keys(r).KI, f[pdu.SN], f[pdu.DataLen], f[pdu.EncData])
	verified := s.check(e, pdu.Mac, encrypting, func(reading) bool { return bytes.Equal(f[pdu.Mac], tag) })
	if !verified {
		s.counters.advance(e.From, f[pdu.EncData])
		return nil, false
	}
	if s.skipped {
		e.addText("keys", "not decrypted: the counter runs on from an ENC that is not here")
		return nil, false
	}
	return s.decryptCTR(e, f[pdu.EncData]), true
}
