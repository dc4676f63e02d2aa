// Package sec is the NFC-SEC protocol machine (ISO/IEC 13157), in both roles, over a link of
// whole PDUs. Each PID is one file that implements mechanism.
package sec

import (
	"context"
	"crypto"
	"crypto/x509"
	"io"
	"time"

	"nfcsec/internal/pdu"
	"nfcsec/internal/trace"
)

// MinPSK is the length of the shortest pre-shared key, in bytes.
const MinPSK = 16

// Config is what one end accepts and proves. It may serve many handshakes.
type Config struct {
	Service pdu.Service
	// PIDs are those that a Recipient accepts. A Sender uses the first.
	PIDs []pdu.PID
	// FixedStartVar repeats the GCM nonce in every message, as a literal reading of ECMA-409 does.
	FixedStartVar bool
	Certs         *Certs // for PID 03
	PSK           []byte // for PID 04

	Rand io.Reader        // default crypto/rand
	Now  func() time.Time // default time.Now
	Tap  trace.Tap
	// KeyLog, if set, is given each secret from which a session's keys follow, before any tag is
	// checked: Z, and for PID 04 MKA and KEIA too. It never sees a long-term key.
	KeyLog func(na, nb []byte, name string, secret []byte)
}

// A Validator fails for a certificate that is not to be trusted.
type Validator func(ctx context.Context, cert *x509.Certificate, now time.Time) error

// Certs is an end's identity and its trust in others.
type Certs struct {
	Cert *x509.Certificate
	Key  crypto.Signer // ECDSA on P-256
	// Validate checks the peer's certificate when no TTP does. If it is nil, this end cannot do
	// without the TTP.
	Validate Validator
	// Paired, if set, replaces Validate and any TTP. It returns the name under which this end
	// knows the peer's key. No CA has signed such a certificate, so the name in it proves nothing.
	Paired func(ctx context.Context, peer *x509.Certificate) (name string, err error)
	// CheckBeforeTTP, if set, must accept the peer's certificate when the TTP validates it.
	CheckBeforeTTP Validator
	// Explain, if set, looks for the reason why the TTP rejected either end's certificate.
	Explain Validator
	// Names, if set, returns those names in an accepted certificate that the peer has proved.
	Names func(ctx context.Context, peer *x509.Certificate, viaTTP bool, now time.Time) []string

	Policy  pdu.Policy
	TTPCert *x509.Certificate // pinned; if nil, this end cannot use a TTP
	TTP     TTP               // the Sender's client for it, if any
}

// TTP is a client of the trusted third party.
type TTP interface {
	// Available reports whether the TTP answers now. It is asked only under policy Any.
	Available(ctx context.Context) bool
	// Ask sends the fields of a TAEP request and returns those of the response, within TTPWait.
	// The machine verifies them.
	Ask(ctx context.Context, request *pdu.Fields) (*pdu.Fields, error)
}

// TTPWait is the longest that a Sender may wait for the TTP. A Recipient allows for it.
const TTPWait = 10 * time.Second
