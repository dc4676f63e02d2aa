package pki

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"golang.org/x/crypto/ocsp"

	"nfcsec/internal/text"
)

const (
	ocspWait   = 4 * time.Second
	maxOCSP    = 64 << 10
	clockSkew  = 5 * time.Minute
	ocspMaxAge = 24 * time.Hour // of an answer that names no next update
)

// askOCSP asks the responder of a certificate whose chain has passed, so that only a trusted CA
// can make this end fetch a URL. Anything but a fresh "good" is a failure.
func (v Verifier) askOCSP(ctx context.Context, chain []*x509.Certificate, now time.Time) error {
	cert := chain[0]
	if len(chain) < 2 || len(cert.OCSPServer) == 0 {
		return fmt.Errorf("%w: %q names no responder", ErrOCSP, cert.Subject)
	}
	res, err := fetchOCSP(ctx, cert, chain[1])
	if err != nil {
		return fmt.Errorf("%w: %q: %w", ErrOCSP, cert.OCSPServer[0], err)
	}
	if err := v.checkOCSP(res, chain[1], now); err != nil {
		return fmt.Errorf("%w: %q: %w", ErrOCSP, cert.OCSPServer[0], err)
	}
	switch {
	case res.Status == ocsp.Revoked:
		return fmt.Errorf("%w: %q, on %s, says OCSP", ErrRevoked, cert.Subject, Stamp(res.RevokedAt))
	case res.Status != ocsp.Good:
		return fmt.Errorf("%w: the responder does not know %q", ErrOCSP, cert.Subject)
	}
	return nil
}

func fetchOCSP(ctx context.Context, cert, issuer *x509.Certificate) (*ocsp.Response, error) {
	question, err := ocsp.CreateRequest(cert, issuer, nil)
	if err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, cert.OCSPServer[0], bytes.NewReader(question))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/ocsp-request")
	req.Close = true
	noRedirects := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	client := http.Client{Timeout: ocspWait, CheckRedirect: noRedirects}
	res, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("HTTP status %d", res.StatusCode)
	}
	answer, err := text.ReadAll(res.Body, maxOCSP)
	if err != nil {
		return nil, err
	}
	// With an issuer the library requires that it signed any certificate in the answer, which an
	// intermediate CA that answers for itself did not.
	parsed, err := ocsp.ParseResponseForCert(answer, cert, nil)
	if err == nil && parsed.Certificate != nil && parsed.Certificate.Equal(issuer) {
		return parsed, nil
	}
	return ocsp.ParseResponseForCert(answer, cert, issuer)
}

// checkOCSP adds what the library leaves out: without it, any device could sign answers about any other.
func (v Verifier) checkOCSP(res *ocsp.Response, issuer *x509.Certificate, now time.Time) error {
	if signer := res.Certificate; signer != nil && !signer.Equal(issuer) {
		if v.belongsToTTP(signer) {
			return errors.New("its signer is a TTP, which signs for anyone who asks")
		}
		if !slices.Contains(signer.ExtKeyUsage, x509.ExtKeyUsageOCSPSigning) || CheckDates(signer, now) != nil {
			return errors.New("its signer is not a valid OCSP responder")
		}
	}
	end := res.NextUpdate
	if end.IsZero() {
		end = res.ThisUpdate.Add(ocspMaxAge)
	}
	tooEarly := now.Add(clockSkew).Before(res.ThisUpdate)
	tooLate := now.Add(-clockSkew).After(end)
	if tooEarly || tooLate {
		return fmt.Errorf("its answer holds from %s to %s, and this clock says %s", Stamp(res.ThisUpdate), Stamp(end), Stamp(now))
	}
	return nil
}
