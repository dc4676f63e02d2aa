package pki

import (
	"crypto/x509"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"
)

func TestOCSP(t *testing.T) {
	var answer []byte
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(answer) }))
	defer server.Close()
	now := time.Now()
	request := NewRequest("x", now, 1)
	ca, otherCA := must(NewRoot(request)), must(NewRoot(request))
	device := must(sign(ca, request, &x509.Certificate{OCSPServer: []string{server.URL}}))
	delegate := func(r Request) *Identity {
		return must(sign(ca, r, &x509.Certificate{ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning}}))
	}
	responder, pinned := delegate(request), delegate(request)
	verifier := Verifier{TTP: pinned.Cert}
	usual := certify(ca, "responder", purposes(x509.ExtKeyUsageOCSPSigning), func(c *x509.Certificate) { c.SubjectKeyId = []byte{1} })
	signed := func(by *Identity, status int, age time.Duration, about *Identity) []byte {
		r := ocsp.Response{Status: status, SerialNumber: about.Cert.SerialNumber, ThisUpdate: now.Add(-age), NextUpdate: now.Add(time.Hour - age)}
		if by != ca {
			r.Certificate = by.Cert
		}
		return must(ocsp.CreateResponse(ca.Cert, by.Cert, r, by.Key))
	}
	for name, tc := range map[string]struct {
		answer []byte
		want   error
	}{
		"good":              {signed(ca, ocsp.Good, 0, device), nil},
		"delegated":         {signed(responder, ocsp.Good, 0, device), nil},
		"revoked":           {signed(ca, ocsp.Revoked, 0, device), ErrRevoked},
		"unknown":           {signed(ca, ocsp.Unknown, 0, device), ErrOCSP},
		"stale":             {signed(ca, ocsp.Good, 2*time.Hour, device), ErrOCSP},
		"about another":     {signed(ca, ocsp.Good, 0, responder), ErrOCSP},
		"by the device":     {signed(device, ocsp.Good, 0, device), ErrOCSP},
		"by an expired one": {signed(delegate(NewRequest("x", now.AddDate(0, 0, -2), 1)), ocsp.Good, 0, device), ErrOCSP},
		"by a future one":   {signed(delegate(NewRequest("x", now.AddDate(0, 0, 2), 1)), ocsp.Good, 0, device), ErrOCSP},
		"by another CA":     {signed(otherCA, ocsp.Good, 0, device), ErrOCSP},
		"a usual responder": {signed(usual, ocsp.Good, 0, device), nil},
		"by a TTP":          {signed(issueTTP(ca), ocsp.Good, 0, device), ErrOCSP},
		"by an old TTP":     {signed(issueOldTTP(ca), ocsp.Good, 0, device), ErrOCSP},
		"by the pinned TTP": {signed(pinned, ocsp.Good, 0, device), ErrOCSP},
		"past the size cap": {make([]byte, maxOCSP+1), ErrOCSP},
	} {
		answer = tc.answer
		if err := verifier.askOCSP(t.Context(), []*x509.Certificate{device.Cert, ca.Cert}, now); !errors.Is(err, tc.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if err := verifier.askOCSP(t.Context(), []*x509.Certificate{responder.Cert, ca.Cert}, now); !errors.Is(err, ErrOCSP) {
		t.Errorf("no responder: %v", err)
	}
}
