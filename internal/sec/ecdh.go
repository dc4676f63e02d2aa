package sec

import (
	"context"
	"crypto/elliptic"
	"errors"
	"io"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec/p192"
)

// keyPair is an ephemeral ECDH key whose points are compressed.
type keyPair interface {
	Public() []byte
	ECDH(peer []byte) ([]byte, error)
	Clear()
}

// agreement is the key agreement and confirmation of ECMA-386, clause 11. It is the whole
// handshake of PIDs 01 and 02, and the core of PID 03's.
type agreement struct {
	prf       PRF
	key       keyPair
	own, peer []byte // the public points
	nonce     []byte
}

// maxScalarDraws limits the search for a private key. At most one scalar in 2^32 is out of
// range, so a few failures mean that the source of randomness is broken.
const maxScalarDraws = 8

// newAgreement draws a scalar of scalarSize bytes that parse accepts, and then a nonce.
func newAgreement(r io.Reader, prf PRF, scalarSize, nonceSize int, parse func([]byte) (keyPair, error)) (agreement, error) {
	for range maxScalarDraws {
		scalar, err := random(r, scalarSize)
		if err != nil {
			return agreement{}, err
		}
		key, err := parse(scalar)
		clear(scalar)
		if err != nil {
			continue
		}
		nonce, err := random(r, nonceSize)
		return agreement{prf: prf, key: key, own: key.Public(), nonce: nonce}, err
	}
	return agreement{}, errors.New("the source of randomness gives no valid private key")
}

func (a *agreement) actReq(_ context.Context, x *exchange) *pdu.Fields {
	x.na = a.nonce
	return &pdu.Fields{pdu.QA: a.own, pdu.NA: x.na}
}

func (a *agreement) actRes(_ context.Context, x *exchange, req *pdu.Fields) (*pdu.Fields, error) {
	x.na, x.nb = req[pdu.NA], a.nonce
	if err := a.agreeOnKeys(x, req, pdu.QA); err != nil {
		return nil, err
	}
	return &pdu.Fields{pdu.QB: a.own, pdu.NB: x.nb}, nil
}

func (a *agreement) vfyReq(_ context.Context, x *exchange, res *pdu.Fields) (*pdu.Fields, error) {
	x.nb = res[pdu.NB]
	if err := a.agreeOnKeys(x, res, pdu.QB); err != nil {
		return nil, err
	}
	return new(pdu.Fields), nil
}

func (a *agreement) accept(context.Context, *exchange, *pdu.Fields) error { return nil }

// agreeOnKeys validates the peer's point and derives the keys.
func (a *agreement) agreeOnKeys(x *exchange, f *pdu.Fields, point pdu.Field) error {
	a.peer = f[point]
	z, err := a.key.ECDH(a.peer)
	if err != nil {
		return CheckPoint.errorf("invalid point %v: %w", point, err)
	}
	x.deriveKeys(a.prf, z)
	return nil
}

func (a *agreement) macTags(x *exchange) (tagA, tagB []byte) {
	qa, qb := a.own, a.peer
	if x.role == link.Target {
		qa, qb = qb, qa
	}
	tagA = a.prf.Tag(x.keys.MK, []byte{3}, x.idA, x.idB, qa, qb)
	tagB = a.prf.Tag(x.keys.MK, []byte{2}, x.idB, x.idA, qb, qa)
	return tagA, tagB
}

func (a *agreement) clear() { a.key.Clear() }

// ValidPoint reports whether q is a compressed point on the curve of a PID.
func ValidPoint(pid pdu.PID, q []byte) bool {
	if pid == pdu.PID1 {
		return p192.Valid(q)
	}
	x, _ := elliptic.UnmarshalCompressed(elliptic.P256(), q)
	return x != nil
}
