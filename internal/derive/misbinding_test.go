package derive

import (
	"bytes"
	"context"
	"crypto/x509"
	"sync"
	"testing"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/link/linktest"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
)

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// middle passes a Target's PDUs on, with its own certificate and signature in ACT_RES.
type middle struct {
	link.Link
	certs    *sec.Certs
	idA, idB []byte
}

func (m middle) Send(ctx context.Context, raw []byte) error {
	p, err := pdu.Parse(raw)
	if err != nil || p.Msg != pdu.ActRes {
		return m.Link.Send(ctx, raw)
	}
	layout := pdu.LayoutOf(pdu.PID3, pdu.ActRes, false)
	f, err := layout.Parse(bytes.Clone(p.Payload))
	if err != nil {
		return err
	}
	f[pdu.CertB] = pdu.NewCert(pdu.CertB, m.certs.Cert.Raw)
	f[pdu.SigB], err = sec.Sign(m.certs.Key, m.idB, m.idA, f[pdu.TTP], f[pdu.NB], f[pdu.NA], f[pdu.QB])
	if err != nil {
		return err
	}
	p.Payload = layout.Marshal(f)
	return m.Link.Send(ctx, p.Marshal())
}

// A device in the middle puts its name on a PID 03 session. Both ends get one secret, but two keys.
func TestKeyDiffersBetweenTheEndsUnderMisbinding(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	ca, err := pki.NewRoot(pki.NewRequest("CA", time.Now(), 1))
	noError(t, err)
	verifier := pki.Verifier{Watcher: pki.FixedCAs([]*x509.Certificate{ca.Cert})}
	certsOf := func(name string) *sec.Certs {
		id, err := ca.Issue(pki.NewRequest(name, time.Now(), 1))
		noError(t, err)
		return verifier.Certs(id, pdu.Never, true)
	}
	prepare := func(name string, role link.Role) *sec.Handshake {
		h, err := sec.Prepare(sec.Config{Service: pdu.SSE, PIDs: []pdu.PID{pdu.PID3}, Certs: certsOf(name)}, role)
		noError(t, err)
		return h
	}
	initiator := prepare("alice", link.Initiator)
	target := prepare("door", link.Target)
	initiatorID, targetID := link.ID{1}, link.ID{2}
	initiatorEnd, targetEnd := linktest.Pipe()
	kiosk := middle{Link: targetEnd, certs: certsOf("kiosk")}
	kiosk.idA, kiosk.idB = sec.EntityIDs(pdu.PID3, initiatorID, targetID)

	var door *sec.Session
	var doorErr error
	var running sync.WaitGroup
	running.Go(func() { door, doorErr = target.Run(ctx, kiosk, targetID, initiatorID) })
	alice, err := initiator.Run(ctx, initiatorEnd, initiatorID, targetID)
	running.Wait()
	noError(t, err)
	noError(t, doorErr)
	if alice.PeerCert.Subject.CommonName != "kiosk" || !bytes.Equal(alice.Secret(), door.Secret()) {
		t.Fatalf("there was no misbinding: the Initiator met %q", alice.PeerCert.Subject)
	}

	keyOf := func(s *sec.Session) []byte {
		key, err := Key(s.Secret(), s.Fingerprint, "wg0", 32)
		noError(t, err)
		return key
	}
	if bytes.Equal(keyOf(alice), keyOf(door)) {
		t.Error("both ends derived the same key")
	}
}
