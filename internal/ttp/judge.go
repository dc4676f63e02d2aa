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

type matter struct {
	cert  [sha256.Size]byte
	basis pki.Basis
}

// A judge has pki decide, and remembers good verdicts, each only for the Trust that gave it. Only the server's own
// certificate, or one from a trusted CA, can take a place in its memory.
type judge struct {
	pki.Judge
	mu    sync.Mutex
	trust *pki.Trust
	good  map[matter]verdict
}

func (j *judge) verdict(ctx context.Context, der []byte, basis pki.Basis, now time.Time) verdict {
	trust, key := j.Current(), matter{sha256.Sum256(der), basis}
	j.mu.Lock()
	v, known := j.good[key]
	known = known && j.trust == trust
	j.mu.Unlock()
	// Round(0) compares wall clocks, which is what certificates go by.
	if now = now.Round(0); known && !now.Before(v.since) && now.Before(v.until) {
		return v
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return verdict{err: err}
	}
	result, err := j.Decide(ctx, cert, basis, now)
	v = verdict{
		subject: text.Escape(fmt.Sprintf("%.200s", cert.Subject)), serial: fmt.Sprintf("%.40s", cert.SerialNumber.Text(16)),
		since: now, until: result.Until, err: err,
	}
	if err == nil {
		j.mu.Lock()
		defer j.mu.Unlock()
		if j.trust != trust || len(j.good) >= maxCached {
			j.trust, j.good = trust, map[matter]verdict{}
		}
		j.good[key] = v
	}
	return v
}
