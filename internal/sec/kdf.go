package sec

import (
	"crypto/cipher"
	"crypto/sha256"
	"slices"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec/aesmac"
)

// Key is an AES-128 key, or any other output of a PRF.
type Key = [16]byte

// PRF is aesmac.XCBC for PID 01, and aesmac.CMAC for the others.
type PRF func(cipher.Block) *aesmac.MAC

// Sum returns the PRF of the parts, joined.
func (f PRF) Sum(key Key, parts ...[]byte) Key { return f(aesmac.AES128(key)).Sum(parts...) }

// Tag is Sum, cut to the length of a MacTag.
func (f PRF) Tag(key Key, parts ...[]byte) []byte {
	sum := f.Sum(key, parts...)
	return sum[:pdu.TagSize]
}

// Keys is the output of the KDF.
type Keys struct {
	MK Key // confirms the keys; SSE's shared secret
	KE Key // encrypts; called K from PID 02 on
	KI Key // protects integrity, in PID 01
}

// Derive is the KDF that all PIDs share (ECMA-386, 9.2). The nonces have at least 8 bytes.
func (f PRF) Derive(na, nb, idA, idB, z []byte) Keys {
	seed := slices.Concat(na[:8], nb[:8])
	keySeed := f.Sum(Key(seed), z) // SKEYSEED
	mac := f(aesmac.AES128(keySeed))
	var k Keys
	k.MK = mac.Sum(seed, idA, idB, []byte{1})
	k.KE = mac.Sum(k.MK[:], seed, idA, idB, []byte{2})
	k.KI = mac.Sum(k.KE[:], seed, idA, idB, []byte{3})
	return k
}

// EntityIDs returns IDA and IDB as a PID encodes them: bare, or from PID 03 on as TLVs.
func EntityIDs(pid pdu.PID, a, b link.ID) (idA, idB []byte) {
	if pid < pdu.PID3 {
		return a[:], b[:]
	}
	idA = append([]byte{1, 0, byte(len(a))}, a[:]...)
	idB = append([]byte{2, 0, byte(len(b))}, b[:]...)
	return idA, idB
}

// Fingerprint names a session. It is never sent in the clear: users and hellos compare it.
func Fingerprint(a, b link.ID, actReq, actRes []byte) [16]byte {
	sum := sha256.Sum256(slices.Concat([]byte("nfcsec session"), a[:], b[:], actReq, actRes))
	return [16]byte(sum[:])
}
