package sec

import (
	"context"
	"crypto/cipher"
	"crypto/subtle"
	"fmt"
	"slices"

	"nfcsec/internal/pdu"
)

// pid4 is ISO/IEC 13157-5 (NEAU-S): each end sends a seed under a key from the pre-shared one.
type pid4 struct {
	seed, nonce []byte
	aead        cipher.AEAD // under KEIA
	v           Key         // the source of all three IVs (9.6.1)
}

func newPID4(cfg *Config) (mechanism, error) {
	if len(cfg.PSK) < MinPSK {
		return nil, fmt.Errorf("PID 04 needs a pre-shared key of at least %d bytes", MinPSK)
	}
	b, err := random(cfg.Rand, pdu.ZSeedSize+pdu.NonceSize)
	if err != nil {
		return nil, err
	}
	return &pid4{seed: b[:pdu.ZSeedSize], nonce: b[pdu.ZSeedSize:]}, nil
}

// deriveAuthKeys is 9.5.2.
func (m *pid4) deriveAuthKeys(x *exchange) {
	k := cmac.Derive(x.na, x.nb, x.idA, x.idB, x.cfg.PSK)
	x.logKey("MKA", k.MK[:])
	x.logKey("KEIA", k.KE[:])
	m.aead = GCM(k.KE)
	m.v = startValue(x, k)
}

// sealParams returns what AuthEncData in msg is made with: its IV, its AAD, and the nonces and IDs
// that precede the seed (9.6).
func (m *pid4) sealParams(x *exchange, msg pdu.Msg) (iv, aad, header []byte) {
	aad = []byte{pdu.PDU{Service: x.service, Msg: msg}.SEP(), byte(pdu.PID4)}
	if msg == pdu.ActRes {
		return m.v[:12], aad, slices.Concat(x.nb, x.na, x.idB, x.idA)
	}
	return m.v[4:], aad, slices.Concat(x.na, x.nb, x.idA, x.idB)
}

func (m *pid4) sealSeed(x *exchange, msg pdu.Msg) *pdu.Fields {
	iv, aad, header := m.sealParams(x, msg)
	plain := slices.Concat(header, m.seed)
	defer clear(plain)
	return &pdu.Fields{pdu.NA: x.na, pdu.NB: x.nb, pdu.AuthEncData: m.aead.Seal(nil, iv, plain, aad)}
}

// openSeed makes the checks of 10.3 step 4 or 10.4 step 7, and derives the keys.
func (m *pid4) openSeed(x *exchange, msg pdu.Msg, f *pdu.Fields) error {
	if err := x.checkNonces(f); err != nil {
		return err
	}
	iv, aad, header := m.sealParams(x, msg)
	plain, err := m.aead.Open(nil, iv, f[pdu.AuthEncData], aad)
	if err != nil {
		return CheckPSK.errorf("the tag of %v does not verify: wrong PSK, or an altered PDU", msg)
	}
	defer clear(plain)
	if subtle.ConstantTimeCompare(plain[:len(header)], header) != 1 {
		return CheckNonce.errorf("the nonces or IDs encrypted in %v are not those of this session", msg)
	}
	z := plain[len(header):]
	subtle.XORBytes(z, z, m.seed)
	x.deriveKeys(cmac, z)
	x.authenticated = true
	return nil
}

func (m *pid4) actReq(_ context.Context, x *exchange) *pdu.Fields {
	x.na = m.nonce
	return &pdu.Fields{pdu.NA: x.na}
}

func (m *pid4) actRes(_ context.Context, x *exchange, req *pdu.Fields) (*pdu.Fields, error) {
	x.na, x.nb = req[pdu.NA], m.nonce
	m.deriveAuthKeys(x)
	return m.sealSeed(x, pdu.ActRes), nil
}

func (m *pid4) vfyReq(_ context.Context, x *exchange, res *pdu.Fields) (*pdu.Fields, error) {
	x.nb = res[pdu.NB]
	m.deriveAuthKeys(x)
	if err := m.openSeed(x, pdu.ActRes, res); err != nil {
		return nil, err
	}
	return m.sealSeed(x, pdu.VfyReq), nil
}

func (m *pid4) accept(_ context.Context, x *exchange, req *pdu.Fields) error {
	return m.openSeed(x, pdu.VfyReq, req)
}

// macTags is 9.4.2, whose 02 and 03 are the other way round from the other PIDs'.
func (m *pid4) macTags(x *exchange) (a, b []byte) {
	a = cmac.Tag(x.keys.MK, []byte{2}, x.idA, x.idB, x.na, x.nb)
	b = cmac.Tag(x.keys.MK, []byte{3}, x.idB, x.idA, x.nb, x.na)
	return a, b
}

func (m *pid4) protection(x *exchange) protection { return newGCM(x, m.v) }

func (m *pid4) clear() {
	clear(m.seed)
	clear(m.v[:])
	m.aead = nil
}
