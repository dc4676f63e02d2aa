// Package sectest gives tests the known-answer sessions and their public test credentials.
package sectest

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/x509"
	_ "embed"
	"encoding/hex"
	"encoding/json"
	"io"
	"slices"
	"sync"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
)

//go:embed testdata/vectors.json
var vectorsJSON []byte

// Hex is bytes that JSON holds as hex.
type Hex []byte

func (h *Hex) UnmarshalText(b []byte) (err error) {
	*h, err = hex.AppendDecode(nil, b)
	return err
}

// Case is one whole session.
type Case struct {
	Name     string
	PID      pdu.PID
	Service  string
	StartVar string
	Given    struct {
		IDA          Hex `json:"id_a"`
		IDB          Hex `json:"id_b"`
		NA, NB, PSAK Hex
		DA           Hex        `json:"d_a"`
		DB           Hex        `json:"d_b"`
		ZSeedA       Hex        `json:"zseed_a"`
		ZSeedB       Hex        `json:"zseed_b"`
		PolicyA      pdu.Policy `json:"policy_a"`
		PolicyB      pdu.Policy `json:"policy_b"`
	}
	Derived struct {
		Z, MK, MKA, KEIA Hex
		TAEPReq          Hex `json:"taep_req"`
		TAEPRes          Hex `json:"taep_res"`
	}
	PDUs struct {
		ActReq Hex `json:"act_req"`
		ActRes Hex `json:"act_res"`
		VfyReq Hex `json:"vfy_req"`
		VfyRes Hex `json:"vfy_res"`
		Tmn    Hex
	}
	Fingerprint Hex
	Messages    []struct {
		From      string
		Data, PDU Hex
	}
}

type vectors struct {
	Credentials map[string]struct {
		PrivateKey  Hex `json:"private_key"`
		Certificate Hex
	}
	Cases []Case
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var load = sync.OnceValue(func() vectors {
	var v vectors
	err := json.Unmarshal(vectorsJSON, &v)
	return must(v, err)
})

// Cases returns every session.
func Cases() []Case { return load().Cases }

// Named returns one session.
func Named(name string) Case {
	return Cases()[slices.IndexFunc(Cases(), func(c Case) bool { return c.Name == name })]
}

// Identity is a certificate and its key, which signs as RFC 6979 says.
type Identity struct {
	Cert *x509.Certificate
	Key  crypto.Signer
}

type deterministic struct{ *ecdsa.PrivateKey }

func (k deterministic) Sign(_ io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return k.PrivateKey.Sign(nil, digest, opts)
}

var identities = sync.OnceValue(func() map[string]Identity {
	all := map[string]Identity{}
	for name, c := range load().Credentials {
		key := must(ecdsa.ParseRawPrivateKey(elliptic.P256(), c.PrivateKey))
		all[name] = Identity{Cert: must(x509.ParseCertificate(c.Certificate)), Key: deterministic{key}}
	}
	return all
})

// Credential returns "ca", "a", "b" or "ttp".
func Credential(name string) Identity { return identities()[name] }

// Validate accepts what the test CA has signed.
func Validate(_ context.Context, peer *x509.Certificate, _ time.Time) error {
	return Credential("ca").Cert.CheckSignature(peer.SignatureAlgorithm, peer.RawTBSCertificate, peer.Signature)
}

// TTP answers in memory, by calling itself. The nil TTP is unavailable.
type TTP func(request *pdu.Fields) (*pdu.Fields, error)

func (t TTP) Available(context.Context) bool { return t != nil }

func (t TTP) Ask(_ context.Context, request *pdu.Fields) (*pdu.Fields, error) {
	if t == nil {
		return nil, sec.ErrNoTTP
	}
	return t(request)
}

// Answer is what an honest TTP says.
func Answer(request *pdu.Fields) (*pdu.Fields, error) {
	f := &pdu.Fields{pdu.NA: request[pdu.NA], pdu.NB: request[pdu.NB]}
	for res, field := range map[pdu.Field]pdu.Field{pdu.ResA: pdu.CertA, pdu.ResB: pdu.CertB} {
		cert, err := x509.ParseCertificate(request.Cert(field))
		valid := err == nil && Validate(context.Background(), cert, time.Time{}) == nil
		f[res] = pdu.NewRes(res, valid, request.Cert(field))
	}
	return Signed(f), nil
}

// Signed adds the test TTP's signature to an answer.
func Signed(f *pdu.Fields) *pdu.Fields {
	f[pdu.SigTTP] = must(sec.Sign(Credential("ttp").Key, f[pdu.NA], f[pdu.NB], f[pdu.ResA], f[pdu.ResB]))
	return f
}

// IDs returns the NFCID3 of the end in this role, and its peer's.
func (c Case) IDs(role link.Role) (local, peer link.ID) {
	if role == link.Target {
		return link.ID(c.Given.IDB), link.ID(c.Given.IDA)
	}
	return link.ID(c.Given.IDA), link.ID(c.Given.IDB)
}

// Config sets up one end to reproduce the case, once. With Rand set to nil it serves fresh sessions.
func (c Case) Config(role link.Role) sec.Config {
	g := c.Given
	random := slices.Concat(g.DA, g.ZSeedA, g.NA)
	own := Credential("a")
	policy := g.PolicyA
	if role == link.Target {
		random = slices.Concat(g.DB, g.ZSeedB, g.NB)
		own = Credential("b")
		policy = g.PolicyB
	}
	cfg := sec.Config{PIDs: []pdu.PID{c.PID}, FixedStartVar: c.StartVar == "fixed", PSK: g.PSAK, Rand: bytes.NewReader(random)}
	if c.Service == pdu.SCH.String() {
		cfg.Service = pdu.SCH
	}
	if c.PID == pdu.PID3 {
		cfg.Certs = &sec.Certs{
			Cert: own.Cert, Key: own.Key, Validate: Validate,
			Policy: policy, TTPCert: Credential("ttp").Cert, TTP: TTP(Answer),
		}
	}
	return cfg
}
