package sec

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdh"
	"crypto/elliptic"
	"crypto/subtle"
	"errors"
	"slices"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec/aesmac"
)

const p256Size = 32

// cmac is the PRF from PID 02 on.
var cmac PRF = aesmac.CMAC

// pid2 is ECMA-409: ECDH on P-256, AES-CMAC and AES-GCM.
type pid2 struct{ agreement }

func newPID2(cfg *Config) (mechanism, error) {
	a, err := newP256Agreement(cfg)
	return &pid2{a}, err
}

func (m *pid2) protection(x *exchange) protection { return newGCM(x, startValue(x, x.keys)) }

func newP256Agreement(cfg *Config) (agreement, error) {
	return newAgreement(cfg.Rand, cmac, p256Size, pdu.NonceSize, func(d []byte) (keyPair, error) {
		key, err := ecdh.P256().NewPrivateKey(d)
		return &p256Key{key}, err
	})
}

// p256Key adapts crypto/ecdh to compressed points.
type p256Key struct{ key *ecdh.PrivateKey }

func (k *p256Key) Public() []byte {
	point := k.key.PublicKey().Bytes() // 04 || x || y
	x := point[1 : 1+p256Size]
	yParity := point[len(point)-1] & 1
	return append([]byte{2 | yParity}, x...)
}

func (k *p256Key) ECDH(peer []byte) ([]byte, error) {
	_, y := elliptic.UnmarshalCompressed(elliptic.P256(), peer)
	if y == nil {
		return nil, errors.New("not a compressed point on P-256")
	}
	uncompressed := slices.Concat([]byte{4}, peer[1:], y.FillBytes(make([]byte, p256Size)))
	public, err := ecdh.P256().NewPublicKey(uncompressed)
	if err != nil {
		return nil, err
	}
	return k.key.ECDH(public)
}

// Clear can only drop the key: crypto/ecdh offers no way to overwrite it.
func (k *p256Key) Clear() { k.key = nil }

// startValue is the PRF output of 9.5.1, from which GCM nonces are cut.
func startValue(x *exchange, k Keys) Key { return cmac.Sum(k.MK, k.KE[:], x.na, x.nb, []byte{3}) }

// GCM returns AES-GCM with the 12-byte tag of the series.
func GCM(key Key) cipher.AEAD {
	aead, _ := cipher.NewGCMWithTagSize(aesmac.AES128(key), pdu.TagSize) // both sizes are valid
	return shortTagGCM{aead}
}

// shortTagGCM adds spare capacity to the buffers. Go's assembly accesses a partial last block as a
// whole one, and assumes that a 16-byte tag follows it. With a 12-byte tag it would go up to
// 3 bytes past the buffer (golang/go#80288).
type shortTagGCM struct{ cipher.AEAD }

func (g shortTagGCM) Seal(dst, nonce, plaintext, aad []byte) []byte {
	needed := max(roundUpToBlock(len(plaintext)), len(plaintext)+pdu.TagSize)
	dst = slices.Grow(dst, needed)
	return g.AEAD.Seal(dst, nonce, plaintext, aad)
}

func (g shortTagGCM) Open(dst, nonce, ciphertext, aad []byte) ([]byte, error) {
	ciphertext = slices.Grow(ciphertext, aes.BlockSize-pdu.TagSize)
	return g.AEAD.Open(dst, nonce, ciphertext, aad)
}

// gcm is the channel of PIDs 02 to 04.
type gcm struct {
	aead     cipher.AEAD
	startVar [12]byte
	fixed    bool
	role     link.Role
}

func newGCM(x *exchange, start Key) *gcm {
	return &gcm{aead: GCM(x.keys.KE), startVar: [12]byte(start[2:]), fixed: x.cfg.FixedStartVar, role: x.role}
}

func (g *gcm) overhead() int { return pdu.SNSize + pdu.TagSize }

// nonce mixes the writer and the sequence number into StartVar, so that no nonce repeats even
// if both ends are made to use one SN.
func (g *gcm) nonce(writer link.Role, sn int, fixed bool) []byte {
	nonce := g.startVar
	if !fixed {
		if writer == link.Target {
			nonce[8] ^= 1
		}
		subtle.XORBytes(nonce[9:], nonce[9:], pdu.Uint(sn-1, pdu.SNSize))
	}
	return nonce[:]
}

// aad is SEP || 00 || SN (9.5.2).
func aad(sn []byte) []byte {
	return append([]byte{pdu.PDU{Service: pdu.SCH, Msg: pdu.Enc}.SEP(), 0}, sn...)
}

func (g *gcm) seal(sn int, data []byte) *pdu.Fields {
	f := &pdu.Fields{pdu.SN: pdu.Uint(sn, pdu.SNSize)}
	f[pdu.AuthEncData] = g.aead.Seal(nil, g.nonce(g.role, sn, g.fixed), data, aad(f[pdu.SN]))
	return f
}

func (g *gcm) open(f *pdu.Fields) ([]byte, error) {
	sn := f.Int(pdu.SN)
	openWith := func(fixed bool) ([]byte, error) {
		nonce := g.nonce(g.role.Peer(), sn, fixed)
		return g.aead.Open(nil, nonce, f[pdu.AuthEncData], aad(f[pdu.SN]))
	}
	if data, err := openWith(g.fixed); err == nil {
		return data, nil
	}
	// The ENC is refused either way. The other mode is tried only to name the cause.
	if _, err := openWith(!g.fixed); err != nil {
		return nil, badDataTag(sn)
	}
	peerMode := "fixed"
	if g.fixed {
		peerMode = "sequence"
	}
	return nil, &CheckError{Check: CheckStartVar, Err: &StartVarError{SN: sn, Mode: peerMode}}
}
