package ttp

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec/sectest"
	"nfcsec/internal/text"
	"nfcsec/internal/trace"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var quiet = slog.New(slog.DiscardHandler)

func loopback(t testing.TB) *net.UDPConn {
	conn := must(net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	t.Cleanup(func() { conn.Close() })
	return conn
}

func serve(t testing.TB, s *Server, reload <-chan os.Signal) string {
	conn, stopped := loopback(t), make(chan struct{})
	go func() {
		defer close(stopped)
		s.Serve(t.Context(), conn, reload)
	}()
	t.Cleanup(func() { <-stopped })
	return conn.LocalAddr().String()
}

func vectorServer(t testing.TB) *Server {
	path := filepath.Join(t.TempDir(), "ca.der")
	_ = os.WriteFile(path, sectest.Credential("ca").Cert.Raw, 0o600)
	return must(NewServer(sectest.Credential("ttp").Cert, sectest.Credential("ttp").Key, TrustFiles{CAs: []string{path}}, quiet))
}

func TestClientAndServerReproduceTheKnownAnswers(t *testing.T) {
	for _, name := range []string{"pid3-sse-ttp", "pid3-sch-ttp"} {
		want := sectest.Named(name).Derived
		var got [][]byte
		c := &Client{Addresses: []string{serve(t, vectorServer(t), nil)}, Tap: func(e trace.Event) { got = append(got, bytes.Clone(e.Data)) }}
		c.sent.Store(256) // so that the Identifier is 1
		must(c.Ask(t.Context(), must(pdu.ParseTAEP(want.TAEPReq)).Fields))
		if !bytes.Equal(got[0], want.TAEPReq) || !bytes.Equal(got[len(got)-1], want.TAEPRes) {
			t.Errorf("%s: %x", name, got)
		}
	}
}

// fixture is a CA whose CRL lasts a day, and a device whose certificate lasts two.
type fixture struct {
	ca             *pki.CA
	device, signer *pki.Identity
	server         *Server
}

func newFixture(t testing.TB, log *slog.Logger) *fixture {
	now := time.Now()
	f := &fixture{ca: must(pki.CreateCA(t.TempDir(), pki.NewRequest("CA", now, 10), now, now.AddDate(0, 0, 1)))}
	forTTP := pki.NewRequest("ttp", now, 2)
	forTTP.TTP = true
	f.device, f.signer = must(f.ca.Issue(pki.NewRequest("device", now, 2))), must(f.ca.Issue(forTTP))
	f.server = must(NewServer(f.signer.Cert, f.signer.Key, f.files(), log))
	return f
}

func (f *fixture) files() TrustFiles {
	return TrustFiles{CAs: []string{f.ca.Path(pki.CAFile)}, CRLs: []string{f.ca.Path(pki.CRLFile)}}
}

func TestCacheKeepsNoOutdatedVerdict(t *testing.T) {
	f, now := newFixture(t, quiet), time.Now()
	check := func(when string, hours time.Duration, want error) {
		t.Helper()
		time.Sleep(20 * time.Millisecond) // the files are looked at every 10 ms at most
		if v := f.server.verdicts.verdict(t.Context(), f.device.Cert.Raw, pki.ForOthers, now.Add(hours*time.Hour)); !errors.Is(v.err, want) {
			t.Errorf("%s: %v", when, v.err)
		}
	}
	check("at first", 0, nil)
	check("before its start", -2, pki.ErrDates)
	check("after the CRL's end", 25, pki.ErrStaleCRL)
	must(f.ca.Revoke(nil, now, now.AddDate(0, 0, 5)))
	check("with a new CRL", 25, nil)
	check("after its own end", 49, pki.ErrDates)
	must(f.ca.Revoke([]*x509.Certificate{f.device.Cert}, now, now.AddDate(0, 0, 5)))
	check("once revoked", 26, pki.ErrRevoked)
	_ = os.WriteFile(f.ca.Path(pki.CRLFile), []byte("damaged"), 0o600)
	check("with a damaged CRL", 26, pki.ErrRevoked)
	_ = os.Remove(f.ca.Path(pki.CRLFile))
	check("with no CRL", 26, pki.ErrRevoked)
}

func TestCacheIsBounded(t *testing.T) {
	f := newFixture(t, quiet)
	cache := verdictCache{Verifier: f.server.verdicts.Verifier, trust: f.server.verdicts.Current(), good: map[cacheKey]verdict{}}
	for i := range maxCached {
		cache.good[cacheKey{cert: [32]byte{byte(i), byte(i >> 8)}}] = verdict{}
	}
	cache.verdict(t.Context(), sectest.Credential("a").Cert.Raw, pki.ForOthers, time.Now())
	unknownTookAPlace := len(cache.good) != maxCached
	cache.verdict(t.Context(), f.device.Cert.Raw, pki.ForOthers, time.Now())
	if unknownTookAPlace || len(cache.good) > maxCached {
		t.Errorf("%d verdicts are held", len(cache.good))
	}
}

func TestServerLogEscapesNames(t *testing.T) {
	var log bytes.Buffer
	f, unknown := newFixture(t, slog.New(slog.NewJSONHandler(&log, nil))), must(pki.NewRoot(pki.NewRequest("a\u009b\u202e\n", time.Now(), 1)))
	f.server.answer(t.Context(), pdu.TAEP{Code: pdu.TAEPRequest, Fields: question(unknown.Cert)}.Marshal(), netip.AddrPort{})
	if line := strings.TrimSuffix(log.String(), "\n"); !strings.Contains(line, `"valid":false`) || text.Escape(line) != line {
		t.Errorf("%q", line)
	}
}

// flaky loses the first request, and sends strays before each answer.
func flaky(t *testing.T, s *Server) string {
	conn := loopback(t)
	go func() {
		buffer := make([]byte, 4096)
		for count := 0; ; count++ {
			n, from, err := conn.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			answer := s.answer(context.Background(), buffer[:n], from)
			for _, at := range []int{0, 1, 3, 5, 21} { // code, Identifier, length, NA, NB
				stray := bytes.Clone(answer)
				stray[at] += 128
				stray[len(stray)-1]++
				_, _ = conn.WriteToUDPAddrPort(stray, from)
			}
			if count > 0 {
				_, _ = conn.WriteToUDPAddrPort(answer, from)
			}
		}
	}()
	return conn.LocalAddr().String()
}

func TestClientRetransmitsIgnoresStraysAndFailsOver(t *testing.T) {
	f, refusing := newFixture(t, quiet), loopback(t)
	refusing.Close()
	silent, good := loopback(t).LocalAddr().String(), flaky(t, f.server)
	c := &Client{Addresses: []string{refusing.LocalAddr().String(), silent, good}}
	if valid, err := c.Check(t.Context(), f.signer.Cert, f.device.Cert); !valid || c.Addresses[0] != good {
		t.Fatalf("%v, %v; the addresses are now %v", valid, err, c.Addresses)
	}
	if valid, err := c.Check(t.Context(), f.signer.Cert, sectest.Credential("a").Cert); valid || err != nil {
		t.Errorf("an unknown CA: %v, %v", valid, err)
	}
	if _, err := c.Check(t.Context(), f.device.Cert, f.device.Cert); !errors.Is(err, ErrForged) {
		t.Errorf("another pinned certificate: %v", err)
	}
	c = &Client{Addresses: []string{silent}, Own: f.device.Cert, Wait: 50 * time.Millisecond}
	if _, err := c.Check(t.Context(), f.signer.Cert, f.device.Cert); !errors.Is(err, ErrSilent) || c.Available(t.Context()) {
		t.Errorf("a silent TTP: %v", err)
	}
}

// scripted is a TTP that answers as the function says, or not at all if that returns nil.
func scripted(t *testing.T, answer func(request pdu.TAEP) []byte) string {
	conn := loopback(t)
	go func() {
		for buffer := make([]byte, 4096); ; {
			n, from, err := conn.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			if packet := answer(must(pdu.ParseTAEP(buffer[:n]))); packet != nil {
				_, _ = conn.WriteToUDPAddrPort(packet, from)
			}
		}
	}()
	return conn.LocalAddr().String()
}

// Whoever sits on the path can swap the certificate in a request, and gets a genuine signature.
func TestClientRefusesAVerdictOnAnotherCertificate(t *testing.T) {
	f := newFixture(t, quiet)
	c := &Client{Addresses: []string{scripted(t, func(req pdu.TAEP) []byte {
		req.Fields[pdu.CertA], req.Fields[pdu.CertB] = pdu.NewCert(pdu.CertA, f.device.Cert.Raw), pdu.NewCert(pdu.CertB, f.device.Cert.Raw)
		return f.server.answer(context.Background(), req.Marshal(), netip.AddrPort{})
	})}}
	if valid, err := c.Check(t.Context(), f.signer.Cert, sectest.Credential("a").Cert); valid || !errors.Is(err, ErrForged) {
		t.Errorf("%v, %v", valid, err)
	}
}

func TestClientChangesIdentifierAndTakesALateAnswer(t *testing.T) {
	f := newFixture(t, quiet)
	var first []byte
	var sent []byte
	c := &Client{Addresses: []string{scripted(t, func(req pdu.TAEP) []byte {
		answer := first
		if first == nil {
			first = f.server.answer(context.Background(), req.Marshal(), netip.AddrPort{})
		}
		return answer
	})}, Tap: func(e trace.Event) {
		if e.Out {
			sent = append(sent, e.Data[1])
		}
	}}
	if valid, err := c.Check(t.Context(), f.signer.Cert, f.device.Cert); !valid || len(sent) < 2 || sent[0] == sent[1] {
		t.Errorf("%v, %v, after the Identifiers %x", valid, err, sent)
	}
	starts := map[byte]bool{}
	for range 16 {
		starts[new(Client).nextIdentifier()] = true
	}
	if len(starts) == 1 {
		t.Error("every client starts with the same Identifier")
	}
}

func TestServerWithAnInvalidCertificateIsNotUsed(t *testing.T) {
	var log bytes.Buffer
	f, now := newFixture(t, slog.New(slog.NewTextHandler(&log, nil))), time.Now()
	request := pdu.TAEP{Code: pdu.TAEPRequest, Fields: question(f.device.Cert)}.Marshal()
	answers := func(at time.Time) bool {
		f.server.now = func() time.Time { return at }
		return f.server.answer(t.Context(), request, netip.AddrPort{}) != nil
	}
	if !answers(now) || answers(now.AddDate(0, 0, 3)) || answers(now.AddDate(0, 0, 4)) || !answers(now) {
		t.Error("its dates do not count")
	}
	must(f.ca.Revoke([]*x509.Certificate{f.signer.Cert}, now, now.AddDate(0, 0, 1)))
	f.server.verdicts.Reload()
	if answers(now) || strings.Count(log.String(), "answering no requests") != 2 {
		t.Errorf("once revoked: %s", &log)
	}
	if _, err := NewServer(f.signer.Cert, f.signer.Key, f.files(), quiet); !errors.Is(err, pki.ErrRevoked) {
		t.Errorf("a new start: %v", err)
	}

	// One that runs on without the CRL still signs, and a client with the CRL refuses it.
	withoutCRL := must(NewServer(f.signer.Cert, f.signer.Key, TrustFiles{CAs: f.files().CAs}, quiet))
	c := &Client{Addresses: []string{serve(t, withoutCRL, nil)}}
	if _, err := c.Verify(t.Context(), pki.Verifier{Watcher: f.server.verdicts.Watcher, TTP: f.signer.Cert}, f.device.Cert); !errors.Is(err, pki.ErrRevoked) {
		t.Errorf("the client: %v", err)
	}
}

func TestServerNeedsAKeyOfItsOwn(t *testing.T) {
	var log bytes.Buffer
	logger := slog.New(slog.NewTextHandler(&log, nil))
	f := newFixture(t, logger)
	if log.Len() > 0 {
		t.Errorf("with a TTP's certificate: %s", &log)
	}

	request := pki.NewRequest("disguised", time.Now(), 1)
	request.TTP = true
	request.Key = &f.ca.Key.PublicKey
	disguised := &pki.Identity{Cert: must(f.ca.Issue(request)).Cert, Key: f.ca.Key}
	foreign := must(pki.NewRoot(pki.NewRequest("foreign", time.Now(), 1)))
	for _, id := range []*pki.Identity{f.ca.Identity, disguised, foreign} {
		if _, err := NewServer(id.Cert, id.Key, f.files(), quiet); !errors.Is(err, pki.ErrFile) || !errors.Is(err, pki.ErrNeedsTTPCert) {
			t.Errorf("%v: %v", id.Cert.Subject, err)
		}
	}

	asDevice := must(NewServer(f.device.Cert, f.device.Key, f.files(), logger))
	if !strings.Contains(log.String(), "level=WARN") {
		t.Errorf("with a device's certificate: %s", &log)
	}
	if v := asDevice.verdicts.verdict(t.Context(), f.device.Cert.Raw, pki.ForOthers, time.Now()); !errors.Is(v.err, pki.ErrUsage) {
		t.Errorf("its verdict on its own key: %v", v.err)
	}
}

func TestServerOutlivesAPanic(t *testing.T) {
	var log bytes.Buffer
	f := newFixture(t, slog.New(slog.NewTextHandler(&log, nil)))
	request := pdu.TAEP{Code: pdu.TAEPRequest, Fields: question(f.device.Cert)}.Marshal()
	f.server.now = func() time.Time { panic("slip") }
	if f.server.answer(t.Context(), request, netip.AddrPort{}) != nil || !strings.Contains(log.String(), "panic=slip") {
		t.Errorf("it answered, or logged only: %s", &log)
	}
	f.server.now = time.Now
	if f.server.answer(t.Context(), request, netip.AddrPort{}) == nil {
		t.Error("the next request got no answer")
	}
}

func FuzzServer(f *testing.F) {
	known := sectest.Named("pid3-sse-ttp").Derived
	f.Add([]byte(known.TAEPReq))
	f.Add([]byte(known.TAEPRes))
	s := vectorServer(f)
	f.Fuzz(func(t *testing.T, packet []byte) {
		req, err := pdu.ParseTAEP(packet)
		answer := s.answer(t.Context(), bytes.Clone(packet), netip.AddrPort{})
		if (answer != nil) != (err == nil && req.Code == pdu.TAEPRequest) || len(answer) > len(packet)+2+pdu.SigSize {
			t.Fatalf("answered with %d bytes: %v", len(answer), err)
		}
		if res, err := pdu.ParseTAEP(answer); err == nil {
			valid, der := res.Fields.Res(pdu.ResA)
			if !valid {
				return
			}
			if cert, err := x509.ParseCertificate(der); err != nil || sectest.Validate(t.Context(), cert, time.Time{}) != nil {
				t.Fatal("a certificate that the CA did not sign is valid")
			}
		}
	})
}
