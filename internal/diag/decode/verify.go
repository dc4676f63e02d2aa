package decode

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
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
	active    bool // the IDs are known
	a, b      link.ID
	log       capture.Keys
	readings  map[Party]reading
	keyStream cipher.Stream // PID 01
	skipped   bool          // an ENC is missing, and with it the place in keyStream
}

func (s *session) begin(e *Entry, a, b link.ID, log capture.Keys) {
	s.verifier = verifier{active: true, a: a, b: b, log: log, readings: map[Party]reading{}}
	if log != nil && s.secret("Z") == nil && s.secret("KEIA") == nil {
		e.say("keys", "the key log has none for this session")
	}
}

func (s *session) secret(name string) []byte {
	secret := s.log.Find(s.seen[pdu.NA], s.seen[pdu.NB], name)
	if name != "Z" && len(secret) != len(sec.Key{}) {
		return nil
	}
	return secret
}

func (s *session) ids(r reading) (idA, idB []byte) {
	if r&otherIDs != 0 {
		return s.a[:], s.b[:]
	}
	return sec.EntityIDs(s.pid, s.a, s.b)
}

func (s *session) prf(other bool) sec.PRF {
	if (s.pid == pdu.PID1) != other {
		return aesmac.XCBC
	}
	return aesmac.CMAC
}

func (s *session) keys(r reading) sec.Keys {
	idA, idB := s.ids(r)
	return s.prf(r&otherKDF != 0).Derive(s.seen[pdu.NA], s.seen[pdu.NB], idA, idB, s.secret("Z"))
}

// check tries a field under each reading, and keeps the one that fits for its writer's later PDUs.
func (s *session) check(e *Entry, field pdu.Field, at step, verifies func(reading) bool) bool {
	base := s.readings[e.From]
	for _, r := range candidates(base, at, s.pid) {
		if !verifies(r) {
			continue
		}
		e.annotate(field, "verified")
		if s.readings[e.From] = r; r != base {
			e.annotate(field, "verified only under another reading")
			e.fault("%v does not verify; %s seems to use %s", field, e.From.name(), r.explain(base, s.pid))
		}
		return true
	}
	if e.unsure = e.unsure || s.staleIDs; !e.unsure {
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
		s.checkSignature(e, f, pdu.SigB, pdu.CertB, func(idA, idB []byte) [][]byte { return [][]byte{idB, idA, f[pdu.TTP], nb, na, f[pdu.QB]} })
	}
	if f[pdu.SigA] != nil {
		s.checkSignature(e, f, pdu.SigA, pdu.CertA, func(idA, idB []byte) [][]byte { return [][]byte{idA, idB, na, nb, f[pdu.QA]} })
	}
	if f[pdu.AuthEncData] != nil && s.secret("KEIA") != nil && s.secret("MKA") != nil {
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
		if r&aadWithoutPID != 0 {
			aad[1] = 0
		}
		_, err := sec.GCM(sec.Key(s.secret("KEIA"))).Open(nil, iv, f[pdu.AuthEncData], aad)
		return err == nil
	})
}

func (s *session) macTag(tag pdu.Field, r reading) []byte {
	own, peer := s.ids(r)
	ownValue, peerValue, msgID := s.seen[pdu.QA], s.seen[pdu.QB], byte(3)
	if s.pid == pdu.PID4 {
		ownValue, peerValue, msgID = s.seen[pdu.NA], s.seen[pdu.NB], 2
	}
	if tag == pdu.MacTagB {
		own, peer, ownValue, peerValue, msgID = peer, own, peerValue, ownValue, msgID^1
	}
	if r&swappedMsgIDs != 0 {
		msgID ^= 1
	}
	return s.prf(r&otherTagMAC != 0).Tag(s.keys(r).MK, []byte{msgID}, own, peer, ownValue, peerValue)
}

// open verifies and decrypts an ENC.
func (s *session) open(e *Entry, f *pdu.Fields) {
	if !s.active || s.secret("Z") == nil || s.pid == pdu.PID4 && (s.secret("KEIA") == nil || s.secret("MKA") == nil) {
		return
	}
	var data []byte
	var ok bool
	if s.pid == pdu.PID1 {
		data, ok = s.openCTR(e, f)
	} else {
		ok = s.check(e, pdu.AuthEncData, encrypting, func(r reading) (opened bool) {
			for _, writer := range []Party{A, B} {
				if !opened && (e.From == writer || e.From == Unknown) {
					// Only our own nonces name the writer.
					if data, opened = s.openGCM(e, f, writer, r); opened && r == 0 {
						e.From, e.To = writer, writer.peer()
					}
				}
			}
			return opened
		})
	}
	if ok && s.pid == pdu.PID1 && s.skipped {
		e.say("keys", "not decrypted: the counter runs on from an ENC that is not here")
	} else if ok {
		note := ""
		if len(data) <= 200 && utf8.Valid(data) {
			note = strconv.Quote(string(data))
		}
		e.add("data", data, note)
	}
}

func (s *session) openGCM(e *Entry, f *pdu.Fields, writer Party, r reading) ([]byte, bool) {
	k := s.keys(r)
	start := s.startValue(k.MK[:], k.KE[:])
	if s.pid == pdu.PID4 && r&startVarAsPID2 == 0 {
		start = s.startValue(s.secret("MKA"), s.secret("KEIA"))
	}
	nonce, aad := start[2:14], append([]byte{e.Data[0], 0}, f[pdu.SN]...)
	if r&fixedStartVar == 0 {
		subtle.XORBytes(nonce[9:], nonce[9:], pdu.Uint(f.Int(pdu.SN)-1, pdu.SNSize))
		if writer == B && r&nonceWithoutSide == 0 {
			nonce[8] ^= 1
		}
	}
	if r&aadWithPID != 0 {
		aad[1] = byte(s.pid)
	}
	data, err := sec.GCM(k.KE).Open(nil, nonce, f[pdu.AuthEncData], aad)
	return data, err == nil
}

// openCTR cannot tell how a peer runs its counter: the MAC covers only the ciphertext.
func (s *session) openCTR(e *Entry, f *pdu.Fields) ([]byte, bool) {
	r := s.readings[e.From]
	k, prf := s.keys(r), s.prf(r&otherTagMAC != 0)
	if s.keyStream == nil {
		iv := prf.Sum(k.MK, k.KI[:], s.seen[pdu.NA], s.seen[pdu.NB], []byte{4})
		s.keyStream = cipher.NewCTR(aesmac.AES128(k.KE), iv[:])
	}
	data := append(bytes.Clone(f[pdu.EncData]), make([]byte, -len(f[pdu.EncData])&(aes.BlockSize-1))...)
	s.keyStream.XORKeyStream(data, data)
	return data[:len(f[pdu.EncData])], s.check(e, pdu.Mac, encrypting, func(reading) bool {
		return bytes.Equal(f[pdu.Mac], prf.Tag(k.KI, f[pdu.SN], f[pdu.DataLen], f[pdu.EncData]))
	})
}
