package ttp

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"nfcsec/internal/pause"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
	"nfcsec/internal/trace"
)

const (
	askWait   = sec.TTPWait - 2*time.Second
	probeWait = 1500 * time.Millisecond
	// stagger is the head start of each address over the next.
	stagger   = 300 * time.Millisecond
	firstWait = 250 * time.Millisecond
	maxWait   = time.Second
	// maxReplicas is how many of a name's addresses are tried.
	maxReplicas = 4
	maxPacket   = 1 << 16 // no UDP datagram is longer
)

var (
	ErrSilent   = errors.New("no TTP answers")
	ErrForged   = errors.New("the TTP's answer does not verify under its pinned certificate")
	ErrRejected = errors.New("the TTP rejects it")
)

// Client is a sec.TTP. It serves one goroutine at a time.
type Client struct {
	// Addresses are HOST:PORT. The one that last answered moves to the front.
	Addresses []string
	// Own is the certificate that Available asks about.
	Own *x509.Certificate
	// Wait, if set, shortens the wait for an answer.
	Wait time.Duration
	Tap  trace.Tap

	// sent counts packets from a random start, so that the Identifier changes from one run to the next too.
	sent atomic.Uint32
}

// nextIdentifier is for one packet: A.2.1 has it change on each request, and makes no exception for a repeat.
func (c *Client) nextIdentifier() byte {
	c.sent.CompareAndSwap(0, 1+mathrand.Uint32N(256))
	return byte(c.sent.Add(1))
}

func (c *Client) Available(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, probeWait)
	defer cancel()
	_, err := c.Ask(ctx, question(c.Own))
	return err == nil
}

// question asks about one certificate, in both places.
func question(cert *x509.Certificate) *pdu.Fields {
	nonces := make([]byte, 2*pdu.NonceSize)
	rand.Read(nonces)
	return &pdu.Fields{
		pdu.NA: nonces[:pdu.NonceSize], pdu.NB: nonces[pdu.NonceSize:],
		pdu.CertA: pdu.NewCert(pdu.CertA, cert.Raw), pdu.CertB: pdu.NewCert(pdu.CertB, cert.Raw),
	}
}

// Check returns the verified verdict of the TTP whose certificate is pinned.
func (c *Client) Check(ctx context.Context, pinned, cert *x509.Certificate) (valid bool, err error) {
	f, err := c.Ask(ctx, question(cert))
	if err != nil {
		return false, err
	}
	valid, der := f.Res(pdu.ResA)
	signed := sec.Verify(pinned, f[pdu.SigTTP], f[pdu.NA], f[pdu.NB], f[pdu.ResA], f[pdu.ResB])
	aboutThisCert := bytes.Equal(der, cert.Raw)
	if !signed || !aboutThisCert {
		return false, ErrForged
	}
	return valid, nil
}

// Verify returns why an end with this verifier would refuse a certificate that the TTP is to
// validate, under whatever name, or nil if it would not. err is a failure to get the TTP's verdict.
func (c *Client) Verify(ctx context.Context, verifier pki.Verifier, cert *x509.Certificate) (refusal, err error) {
	if _, err := verifier.Verify(ctx, verifier.TTP, pki.AsTTP, time.Now()); err != nil {
		return nil, err
	}
	valid, err := c.Check(ctx, verifier.TTP, cert)
	if err != nil {
		return nil, verifier.Explain(err)
	}
	if !valid {
		return ErrRejected, nil
	}
	verifier.Name = ""
	_, refusal = verifier.Verify(ctx, cert, pki.ValidatedByTTP, time.Now())
	return refusal, nil
}

// Ask returns the first answer that has a request's Identifier and nonces. It starts on each
// address in turn, and keeps asking those before.
func (c *Client) Ask(ctx context.Context, request *pdu.Fields) (*pdu.Fields, error) {
	wait := min(cmp.Or(c.Wait, askWait), askWait)
	limited, cancel := context.WithTimeout(ctx, wait)
	defer cancel()

	var attempts sync.WaitGroup
	var first sync.Once
	var answer *pdu.Fields
	var answered int
	unresolved := make([]error, len(c.Addresses))
	for i, address := range c.Addresses {
		attempts.Go(func() {
			if pause.For(limited, time.Duration(i)*stagger) != nil {
				return
			}
			host, port, _ := net.SplitHostPort(address)
			var ips []string
			ips, unresolved[i] = net.DefaultResolver.LookupHost(limited, host)
			ips = ips[:min(len(ips), maxReplicas)]
			for n, ip := range ips {
				attempts.Go(func() {
					_ = pause.For(limited, time.Duration(n)*stagger)
					fields := c.exchange(limited, net.JoinHostPort(ip, port), request)
					if fields == nil {
						return
					}
					first.Do(func() {
						answer = fields
						answered = i
					})
					cancel()
				})
			}
		})
	}
	attempts.Wait()
	switch {
	case answer != nil:
		c.Addresses = slices.Concat(c.Addresses[answered:], c.Addresses[:answered])
		return answer, nil
	case ctx.Err() != nil:
		return nil, ctx.Err()
	}
	for _, err := range unresolved {
		if err != nil {
			return nil, fmt.Errorf("%w: %v", ErrSilent, err) //nolint:errorlint // only its text matters
		}
	}
	return nil, fmt.Errorf("%w at %s within %v", ErrSilent, strings.Join(c.Addresses, ", "), wait)
}

// exchange retransmits to one address until it answers or ctx ends.
func (c *Client) exchange(ctx context.Context, address string, request *pdu.Fields) *pdu.Fields {
	conn, err := new(net.Dialer).DialContext(ctx, "udp", address)
	if err != nil {
		return nil
	}
	defer conn.Close()
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	defer stop()
	var asked [256]bool
	buffer := make([]byte, maxPacket)
	for wait := firstWait; ctx.Err() == nil; wait = min(2*wait, maxWait) {
		req := pdu.TAEP{Code: pdu.TAEPRequest, Identifier: c.nextIdentifier(), Fields: request}
		packet := req.Marshal()
		asked[req.Identifier] = true
		c.Tap.Sent(trace.TAEP, packet)
		_, _ = conn.Write(packet) // a refusal may be a server that is restarting
		_ = conn.SetReadDeadline(time.Now().Add(wait))
		for ctx.Err() == nil {
			n, err := conn.Read(buffer)
			if errors.Is(err, os.ErrDeadlineExceeded) {
				break
			}
			res, err := pdu.ParseTAEP(buffer[:n])
			if err != nil || res.Code != pdu.TAEPResponse {
				continue
			}
			sameNonces := bytes.Equal(res.Fields[pdu.NA], request[pdu.NA]) && bytes.Equal(res.Fields[pdu.NB], request[pdu.NB])
			if asked[res.Identifier] && sameNonces {
				c.Tap.Received(trace.TAEP, buffer[:n])
				return res.Fields
			}
		}
	}
	return nil
}
