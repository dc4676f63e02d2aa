// Package sm is secure messaging of ISO/IEC 7816-4 as ICAO Doc 9303 uses it, and Basic Access Control.
package sm

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/des"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"strings"

	"nfcsec/internal/sec/aesmac"
	"nfcsec/internal/text"
)

const macSize = 8

// Cipher is a cipher and, for key derivation, its key size.
type Cipher string

const (
	TripleDES Cipher = "3des"
	AES       Cipher = "aes" // as long as the keys given; derived keys have 128 bits
	AES128    Cipher = "aes128"
	AES192    Cipher = "aes192"
	AES256    Cipher = "aes256"
)

var keySizes = map[Cipher]int{TripleDES: 16, AES: 16, AES128: 16, AES192: 24, AES256: 32}

// ParseCipher takes names in any case, with or without a hyphen.
func ParseCipher(name string) (Cipher, error) {
	c := Cipher(strings.ReplaceAll(strings.ToLower(name), "-", ""))
	if keySizes[c] == 0 {
		return "", errors.New("the cipher must be one of 3des, aes, aes128, aes192, aes256")
	}
	return c, nil
}

// Keys is a pair of keys for one cipher.
type Keys struct {
	Cipher   Cipher
	Enc, MAC []byte
}

// KeySize is that of derived keys, in bytes.
func (c Cipher) KeySize() int { return keySizes[c] }

// Name is the cipher as people write it.
func (c Cipher) Name() string {
	if c == TripleDES {
		return "3DES"
	}
	return fmt.Sprint("AES-", 8*c.KeySize())
}

// kdf is ICAO's key derivation function.
func kdf(c Cipher, secret []byte, counter byte) []byte {
	input := slices.Concat(secret, []byte{0, 0, 0, counter})
	defer clear(input)
	short, long := sha1.Sum(input), sha256.Sum256(input)
	if keySizes[c] > 16 {
		return long[:keySizes[c]]
	}
	if c == TripleDES {
		for i, b := range short {
			short[i] ^= byte(bits.OnesCount8(b)+1) & 1 // odd parity, as keys are printed
		}
	}
	return short[:16]
}

// Derive makes the keys of a channel.
func Derive(c Cipher, secret []byte) Keys {
	return Keys{Cipher: c, Enc: kdf(c, secret, 1), MAC: kdf(c, secret, 2)}
}

// DerivePassword makes the key that hides PACE's nonce. It has no MAC key.
func DerivePassword(c Cipher, password []byte) Keys { return Keys{Cipher: c, Enc: kdf(c, password, 3)} }

// ParseSecret derives keys from a shared secret in hex.
func ParseSecret(c Cipher, content string) (Keys, error) {
	secret, err := text.HexFile(content)
	defer clear(secret)
	if err == nil && len(secret) < 16 {
		err = fmt.Errorf("the secret has %d bytes, and needs at least 16", len(secret))
	}
	return Derive(c, secret), err
}

// ParseKeys reads two lines of hex: the encryption key, then the MAC key.
func ParseKeys(c Cipher, content string) (Keys, error) {
	lines := text.Lines(content)
	if len(lines) != 2 {
		return Keys{}, fmt.Errorf("it must have two lines of hex, the encryption key and the MAC key, and has %d", len(lines))
	}
	var pair [2][]byte
	for i, line := range lines {
		key, err := text.Hex(line.Text)
		if err != nil {
			return Keys{}, fmt.Errorf("line %d is %w", line.Number, err)
		}
		want := keySizes[c]
		if c == AES && i == 0 && (len(key) == 24 || len(key) == 32) {
			want = len(key)
		} else if i == 1 {
			want = len(pair[0])
		}
		if pair[i] = key; len(key) != want {
			return Keys{}, fmt.Errorf("line %d has %d bytes, and this %s key needs %d", line.Number, len(key), c, want)
		}
	}
	return Keys{Cipher: c, Enc: pair[0], MAC: pair[1]}, nil
}

// BlockSize is also the size of the send sequence counter.
func (k Keys) BlockSize() int {
	if k.Cipher == TripleDES {
		return des.BlockSize
	}
	return aes.BlockSize
}

// block cannot fail: Derive and ParseKeys give only keys of valid sizes.
func (k Keys) block(key []byte) (b cipher.Block) {
	if k.Cipher == TripleDES {
		b, _ = des.NewTripleDESCipher(slices.Concat(key, key[:8]))
	} else {
		b, _ = aes.NewCipher(key)
	}
	return b
}

func (k Keys) cbc(mode func(cipher.Block, []byte) cipher.BlockMode, ssc, blocks []byte) []byte {
	block, iv, out := k.block(k.Enc), make([]byte, k.BlockSize()), make([]byte, len(blocks))
	if k.Cipher != TripleDES && ssc != nil {
		block.Encrypt(iv, ssc)
	}
	mode(block, iv).CryptBlocks(out, blocks)
	return out
}

// Encrypt and Decrypt take whole blocks. Only AES uses the counter, for its IV; without one the
// IV is zero.
func (k Keys) Encrypt(ssc, blocks []byte) []byte { return k.cbc(cipher.NewCBCEncrypter, ssc, blocks) }
func (k Keys) Decrypt(ssc, blocks []byte) []byte { return k.cbc(cipher.NewCBCDecrypter, ssc, blocks) }

// Sum pads the parts, joined, and returns their MAC: CMAC, or algorithm 3 of ISO/IEC 9797-1.
func (k Keys) Sum(parts ...[]byte) []byte {
	data := slices.Concat(parts...)
	if k.Cipher != TripleDES {
		data = k.Pad(data)
	}
	return k.Token(data)
}

// Token is the MAC as PACE takes it, where CMAC has only its own padding.
func (k Keys) Token(data []byte) []byte {
	if k.Cipher != TripleDES {
		sum := aesmac.CMAC(k.block(k.MAC)).Sum(data)
		return sum[:macSize]
	}
	padded := k.Pad(data)
	// Single DES up to the last block, which gets all three passes.
	single, _ := des.NewCipher(k.MAC[:8])
	state, last := make([]byte, des.BlockSize), len(padded)-des.BlockSize
	for block := range slices.Chunk(padded[:last], des.BlockSize) {
		subtle.XORBytes(state, state, block)
		single.Encrypt(state, state)
	}
	subtle.XORBytes(state, state, padded[last:])
	k.block(k.MAC).Encrypt(state, state)
	return state
}

// Pad is padding method 2.
func (k Keys) Pad(data []byte) []byte {
	return slices.Concat(data, []byte{0x80}, make([]byte, k.BlockSize()-1-len(data)%k.BlockSize()))
}

// Unpad need not take constant time, as it only ever sees data whose MAC is good.
func (k Keys) Unpad(padded []byte) ([]byte, bool) {
	data, ok := bytes.CutSuffix(bytes.TrimRight(padded, "\x00"), []byte{0x80})
	return data, ok && len(padded)-len(data) <= k.BlockSize()
}

// Clear wipes the keys, as far as Go allows.
func (k Keys) Clear() {
	clear(k.Enc)
	clear(k.MAC)
}
