// Package aesmac computes AES-CMAC (RFC 4493) and AES-XCBC (RFC 3566). Both are a CBC-MAC whose
// last block is masked; they differ only in where the masks come from.
package aesmac

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
)

const Size = aes.BlockSize

// A MAC is an expanded key.
type MAC struct {
	block         cipher.Block
	whole, padded [Size]byte // masks for a last block that is full, and one that is not
}

// CMAC returns CMAC over an AES cipher of any key size.
func CMAC(block cipher.Block) *MAC {
	m := &MAC{block: block}
	block.Encrypt(m.whole[:], m.whole[:])
	m.whole = double(m.whole)
	m.padded = double(m.whole)
	return m
}

// XCBC returns XCBC over an AES-128 cipher.
func XCBC(block cipher.Block) *MAC {
	derive := func(fill byte) (k [Size]byte) {
		for i := range k {
			k[i] = fill
		}
		block.Encrypt(k[:], k[:])
		return k
	}
	return &MAC{block: AES128(derive(1)), whole: derive(2), padded: derive(3)}
}

// AES128 is aes.NewCipher for a key whose type leaves nothing to fail.
func AES128(key [16]byte) cipher.Block {
	block, _ := aes.NewCipher(key[:])
	return block
}

// Sum returns the MAC of the parts, joined.
func (m *MAC) Sum(parts ...[]byte) [Size]byte {
	var state [Size]byte
	used := 0
	for _, p := range parts {
		for len(p) > 0 {
			// A full block waits until more follows, as the last one is masked first.
			if used == Size {
				m.block.Encrypt(state[:], state[:])
				used = 0
			}
			n := subtle.XORBytes(state[used:], state[used:], p)
			used += n
			p = p[n:]
		}
	}
	mask := &m.whole
	if used < Size {
		state[used] ^= 0x80
		mask = &m.padded
	}
	subtle.XORBytes(state[:], state[:], mask[:])
	m.block.Encrypt(state[:], state[:])
	return state
}

// double multiplies by x in GF(2^128), without a branch.
func double(in [Size]byte) (out [Size]byte) {
	for i := range Size - 1 {
		out[i] = in[i]<<1 | in[i+1]>>7
	}
	carryMask := -(in[0] >> 7)
	out[Size-1] = in[Size-1]<<1 ^ (0x87 & carryMask)
	return out
}
