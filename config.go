package nfcsec

import (
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/credential"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/reader"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/session"
)

// A Role is an end's part in a link. It has no bearing on which way data flows.
type Role string

const (
	// The Initiator makes the field, and polls. Any contactless PC/SC reader can.
	Initiator Role = "initiator"
	// The Target answers. It needs an ACR122U or a PN532 board.
	Target Role = "target"
)

const defaultTimeout = time.Minute

// A Config has exactly one credential: PSK, Certificate or Paired. With none, it must set
// Unauthenticated. It may serve many calls, and must not be changed after the first.
type Config struct {
	// PSK is a pre-shared key of at least 16 random bytes. Any peer that has it is admitted.
	PSK []byte

	// Certificate is this end's, for an ECDSA key on P-256, and Key signs for it. It needs RootCAs,
	// VerifyPeer or both.
	Certificate *x509.Certificate
	Key         crypto.Signer
	// RootCAs are the trusted CAs and their intermediates, as a peer sends only its own certificate.
	RootCAs []*x509.Certificate
	// VerifyPeer, if set, must accept the peer's certificate too; revocation is left to it. With no
	// RootCAs, nothing else checks the certificate's signature or dates. The handshake proves in either
	// case that the peer has the certificate's key.
	VerifyPeer func(ctx context.Context, peer *x509.Certificate) error

	// Paired admits only the devices that "nfcsec pair" has stored. PairedDir is their folder, and by
	// default the one that the command uses for this user.
	Paired    bool
	PairedDir string

	// PeerName, if set, admits only the paired device of that name, or a certificate with that name.
	PeerName string

	// Unauthenticated admits any peer. The stream is encrypted, but a device in the middle can read and
	// change it, and it ends when the readers are moved apart.
	Unauthenticated bool

	// Role is by default the Target for Listen and otherwise the Initiator, if the reader can take that.
	Role Role
	// Timeout is how long a Conn waits for the next touch, or for a silent peer. Zero is one minute,
	// and a negative one is for ever.
	Timeout time.Duration
	// OnError, if set, is told of the failures that a Listener or a waiting Conn outlives, such as a
	// peer that was refused or a reader that was unplugged. It must not block.
	OnError func(error)
}

// open checks the Config, and opens the reader.
func (c *Config) open(ctx context.Context, name string, defaultRole link.Role, service pdu.Service) (*session.Endpoint, session.Request, error) {
	choice, err := c.choice()
	if err != nil {
		return nil, session.Request{}, err
	}
	if c.Role != "" && c.Role != Initiator && c.Role != Target {
		return nil, session.Request{}, fmt.Errorf("the Config has the unknown Role %q", c.Role)
	}
	role := cmp.Or(link.Role(c.Role), defaultRole)
	security, err := choice.Config(role)
	if err != nil {
		return nil, session.Request{}, err
	}
	security.Service = service

	endpoint, err := session.Open(ctx, session.Settings{
		Host:        reader.Host{PCSC: pcsc.Native{}},
		Reader:      name,
		Role:        role,
		OrOtherRole: c.Role == "",
		Link:        link.Options{Timeout: c.timeout()},
		Observer:    session.Observer{Obstacle: c.report},
	})
	return endpoint, session.Request{Sec: security}, err
}

// choice refuses any field that would have no effect, as its user expects some check of the peer.
func (c *Config) choice() (credential.Choice, error) {
	if c == nil {
		return credential.Choice{}, errors.New("the Config is nil; it needs a credential, or Unauthenticated")
	}
	hasCertificate := c.Certificate != nil
	usesCertificates := c.Key != nil || c.RootCAs != nil || c.VerifyPeer != nil
	switch {
	case countTrue(c.PSK != nil, hasCertificate, c.Paired, c.Unauthenticated) != 1:
		return credential.Choice{}, errors.New("the Config needs exactly one of PSK, Certificate, Paired and Unauthenticated")
	case usesCertificates && !hasCertificate:
		return credential.Choice{}, errors.New("the Config has Key, RootCAs or VerifyPeer, which need a Certificate")
	case c.PairedDir != "" && !c.Paired:
		return credential.Choice{}, errors.New("the Config has PairedDir, which needs Paired")
	case c.PeerName != "" && !hasCertificate && !c.Paired:
		return credential.Choice{}, errors.New("the Config has PeerName, which needs a Certificate or Paired")
	}

	switch {
	case c.PSK != nil:
		return credential.Choice{PSK: c.PSK}, nil
	case hasCertificate:
		return credential.Choice{Certificate: c.certificate()}, nil
	case c.Paired:
		dir := cmp.Or(c.PairedDir, pki.DefaultStoreDir())
		return credential.Choice{Paired: &credential.Paired{Dir: dir, Name: c.PeerName}}, nil
	}
	return credential.None(), nil
}

func (c *Config) certificate() *credential.Certificate {
	certificate := &credential.Certificate{Cert: c.Certificate, Key: c.Key, PeerName: c.PeerName, Verify: c.VerifyPeer}
	// A list that came out empty trusts no CA, and does not leave the decision to VerifyPeer alone.
	if c.RootCAs != nil {
		certificate.CAs = pki.FixedCAs(c.RootCAs)
	}
	return certificate
}

// timeout is zero for none, as elsewhere in this module.
func (c *Config) timeout() time.Duration {
	return max(cmp.Or(c.Timeout, defaultTimeout), 0)
}

func (c *Config) report(err error) {
	if c.OnError != nil {
		c.OnError(wrap(err))
	}
}

func countTrue(conditions ...bool) (n int) {
	for _, holds := range conditions {
		if holds {
			n++
		}
	}
	return n
}
