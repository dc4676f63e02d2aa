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

func newPID2(cfg *Config, _ link.Role) (mechanism, error) {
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
	xy := k.key.PublicKey().Bytes()
	return append([]byte{2 | xy[2*p256Size]&1}, xy[1:1+p256Size]...)
}

func (k *p256Key) ECDH(peer []byte) ([]byte, error) {
	_, y := elliptic.UnmarshalCompressed(elliptic.P256(), peer)
	if y == nil {
		return nil, errors.New("not a compressed point on P-256")
	}
	public, err := ecdh.P256().NewPublicKey(append(append([]byte{4}, peer[1:]...), y.FillBytes(make([]byte, p256Size))...))
	if err != nil {
		return nil, err
	}
	return k.key.ECDH(public)
}

// Clear can only let go of the key: crypto/ecdh offers no way to overwrite it.
func (k *p256Key) Clear() { k.key = nil }

// startValue is the PRF output of 9.5.1, from which GCM nonces are cut.
func startValue(x *exchange, k Keys) Key { return cmac.Sum(k.MK, k.KE[:], x.na, x.nb, []byte{3}) }

// GCM returns AES-GCM with the 12-byte tag of the series.
func GCM(key Key) cipher.AEAD {
	aead, _ := cipher.NewGCMWithTagSize(aesmac.AES128(key), pdu.TagSize) // both sizes are valid
	return roomyGCM{aead}
}

// roomyGCM gives Go's assembly the room that it assumes. That takes the last partial block whole, and
// counts on a tag of 16 bytes behind it; with ours it would go up to 3 bytes past the buffer.
type roomyGCM struct{ cipher.AEAD }

func (g roomyGCM) Seal(dst, nonce, plaintext, aad []byte) []byte {
	blocks := (len(plaintext) + aes.BlockSize - 1) &^ (aes.BlockSize - 1)
	return g.AEAD.Seal(slices.Grow(dst, max(blocks, len(plaintext)+pdu.TagSize)), nonce, plaintext, aad)
}

func (g roomyGCM) Open(dst, nonce, ciphertext, aad []byte) ([]byte, error) {
	return g.AEAD.Open(dst, nonce, slices.Grow(ciphertext, aes.BlockSize-pdu.TagSize), aad)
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
	try := func(fixed bool) ([]byte, error) {
		return g.aead.Open(nil, g.nonce(g.role.Peer(), f.Int(pdu.SN), fixed), f[pdu.AuthEncData], aad(f[pdu.SN]))
	}
	if data, err := try(g.fixed); err == nil {
		return data, nil
	}
	if _, err := try(!g.fixed); err != nil {
		return nil, badDataTag(f)
	}
	other := "fixed"
	if g.fixed {
		other = "sequence"
	}
	return nil, CheckStartVar.errorf("%w, but would under --startvar %s", badDataTag(f), other)
}
