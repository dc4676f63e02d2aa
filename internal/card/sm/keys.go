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

const (
	macSize       = 8
	minSecretSize = 16
)

// The counters of ICAO's key derivation function, one for each use of a key.
const (
	kdfEncryption = 1
	kdfMAC        = 2
	kdfPassword   = 3
)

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
	if c.KeySize() > 16 {
		digest := sha256.Sum256(input)
		return digest[:c.KeySize()]
	}
	digest := sha1.Sum(input)
	key := digest[:16]
	if c == TripleDES {
		setOddParity(key)
	}
	return key
}

// setOddParity sets the low bit of each byte as printed DES keys have it. DES ignores that bit.
func setOddParity(key []byte) {
	for i, b := range key {
		isEven := byte(bits.OnesCount8(b)+1) & 1
		key[i] ^= isEven
	}
}

// Derive makes the keys of a channel.
func Derive(c Cipher, secret []byte) Keys {
	return Keys{Cipher: c, Enc: kdf(c, secret, kdfEncryption), MAC: kdf(c, secret, kdfMAC)}
}

// DerivePassword makes the key that encrypts PACE's nonce. It has no MAC key.
func DerivePassword(c Cipher, password []byte) Keys {
	return Keys{Cipher: c, Enc: kdf(c, password, kdfPassword)}
}

// ParseSecret derives keys from a shared secret in hex.
func ParseSecret(c Cipher, content string) (Keys, error) {
	secret, err := text.HexFile(content)
	defer clear(secret)
	if err != nil {
		return Keys{}, err
	}
	if len(secret) < minSecretSize {
		return Keys{}, fmt.Errorf("the secret has %d bytes, and needs at least %d", len(secret), minSecretSize)
	}
	return Derive(c, secret), nil
}

// ParseKeys reads two lines of hex: the encryption key, then the MAC key.
func ParseKeys(c Cipher, content string) (Keys, error) {
	lines := text.Lines(content)
	if len(lines) != 2 {
		return Keys{}, fmt.Errorf("it must have two lines of hex, the encryption key and the MAC key, and has %d", len(lines))
	}
	sizes := []int{c.KeySize()}
	if c == AES {
		sizes = append(sizes, AES192.KeySize(), AES256.KeySize())
	}
	enc, err := parseKey(c, lines[0], sizes...)
	if err != nil {
		return Keys{}, err
	}
	mac, err := parseKey(c, lines[1], len(enc))
	if err != nil {
		return Keys{}, err
	}
	return Keys{Cipher: c, Enc: enc, MAC: mac}, nil
}

// parseKey reads a key that has one of the sizes. Its error names the first of them.
func parseKey(c Cipher, line text.Line, sizes ...int) ([]byte, error) {
	key, err := text.Hex(line.Text)
	if err != nil {
		return nil, fmt.Errorf("line %d is %w", line.Number, err)
	}
	if !slices.Contains(sizes, len(key)) {
		return nil, fmt.Errorf("line %d has %d bytes, and this %s key needs %d", line.Number, len(key), c, sizes[0])
	}
	return key, nil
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
	block := k.block(k.Enc)
	iv := make([]byte, k.BlockSize())
	if k.Cipher != TripleDES && ssc != nil {
		block.Encrypt(iv, ssc)
	}
	out := make([]byte, len(blocks))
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
	if k.Cipher == TripleDES {
		return k.retailMAC(k.Pad(data))
	}
	sum := aesmac.CMAC(k.block(k.MAC)).Sum(data)
	return sum[:macSize]
}

// retailMAC is CBC with single DES up to the last block, which gets all three passes.
func (k Keys) retailMAC(padded []byte) []byte {
	single, _ := des.NewCipher(k.MAC[:8])
	state := make([]byte, des.BlockSize)
	last := len(padded) - des.BlockSize
	for block := range slices.Chunk(padded[:last], des.BlockSize) {
		subtle.XORBytes(state, state, block)
		single.Encrypt(state, state)
	}
	subtle.XORBytes(state, state, padded[last:])
	k.block(k.MAC).Encrypt(state, state)
	return state
}

// Pad is padding method 2 of ISO/IEC 9797-1: the byte 80, then zeros up to a whole block.
func (k Keys) Pad(data []byte) []byte {
	padding := make([]byte, k.BlockSize()-len(data)%k.BlockSize())
	padding[0] = 0x80
	return slices.Concat(data, padding)
}

// Unpad need not take constant time, as it only ever sees data whose MAC is good.
func (k Keys) Unpad(padded []byte) ([]byte, bool) {
	withoutZeros := bytes.TrimRight(padded, "\x00")
	data, hasMarker := bytes.CutSuffix(withoutZeros, []byte{0x80})
	withinLastBlock := len(padded)-len(data) <= k.BlockSize()
	return data, hasMarker && withinLastBlock
}

// Clear wipes the keys, as far as Go allows.
func (k Keys) Clear() {
	clear(k.Enc)
	clear(k.MAC)
}
