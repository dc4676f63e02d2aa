package ttp

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"nfcsec/internal/pki"
	"nfcsec/internal/text"
)

const maxCached = 4096

type verdict struct {
	subject, serial string
	since, until    time.Time
	err             error
}

func (v verdict) attr(key string) slog.Attr {
	attrs := []slog.Attr{slog.String("subject", v.subject), slog.String("serial", v.serial), slog.Bool("valid", v.err == nil)}
	if v.err != nil {
		attrs = append(attrs, slog.String("reason", text.Escape(fmt.Sprintf("%.400s", v.err))))
	}
	return slog.GroupAttrs(key, attrs...)
}

type cacheKey struct {
	cert  [sha256.Size]byte
	basis pki.Basis
}

// A verdictCache remembers a Verifier's good verdicts, each only for the Trust that gave it. So only
// the server's own certificate, or one from a trusted CA, can take a place in it.
type verdictCache struct {
	pki.Verifier
	mu    sync.Mutex
	trust *pki.Trust
	good  map[cacheKey]verdict
}

func (c *verdictCache) verdict(ctx context.Context, der []byte, basis pki.Basis, now time.Time) verdict {
	now = now.Round(0) // certificates go by the wall clock, so drop the monotonic one
	trust := c.Current()
	key := cacheKey{sha256.Sum256(der), basis}
	if v, ok := c.lookup(trust, key, now); ok {
		return v
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return verdict{err: err}
	}
	result, err := c.Verify(ctx, cert, basis, now)
	v := verdict{
		// Anyone can send a certificate, so what reaches the log is cut short.
		subject: text.Escape(fmt.Sprintf("%.200s", cert.Subject)),
		serial:  fmt.Sprintf("%.40s", cert.SerialNumber.Text(16)),
		since:   now,
		until:   result.Until,
		err:     err,
	}
	if err == nil {
		c.store(trust, key, v)
	}
	return v
}

func (c *verdictCache) lookup(trust *pki.Trust, key cacheKey, now time.Time) (verdict, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	v, found := c.good[key]
	current := !now.Before(v.since) && now.Before(v.until)
	return v, found && current && c.trust == trust
}

func (c *verdictCache) store(trust *pki.Trust, key cacheKey, v verdict) {
	c.mu.Lock()
	defer c.mu.Unlock()
	full := len(c.good) >= maxCached
	if full || c.trust != trust {
		c.trust = trust
		c.good = map[cacheKey]verdict{}
	}
	c.good[key] = v
}
