package pace

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"

	"nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
)

func (h *handshake) mapGeneric(ctx context.Context, nonce []byte) (group.Element, error) {
	a, err := h.agree(ctx, mapStep, h.Group.Base)
	if err != nil {
		return group.Element{}, err
	}
	return explainMappingError(h.Group.MapGeneric(nonce, a.shared))
}

func (h *handshake) mapIntegrated(ctx context.Context, nonce []byte) (group.Element, error) {
	ours := make([]byte, h.Cipher.KeySize())
	if _, err := io.ReadFull(h.random, ours); err != nil {
		return group.Element{}, fmt.Errorf("reading randomness: %w", err)
	}
	if _, err := h.exchange(ctx, mapStep, ours); err != nil {
		return group.Element{}, err
	}
	return explainMappingError(IntegratedGenerator(h.Group, h.Cipher, nonce, ours))
}

func explainMappingError(generator group.Element, err error) (group.Element, error) {
	if err != nil {
		return group.Element{}, fmt.Errorf("%w: the card's nonce gives no generator: %w", ErrFailed, err)
	}
	return generator, nil
}

// prfConstants are ICAO's c0 and c1, by the size of the card's nonce.
var prfConstants = map[int][2]string{
	16: {"a668892a7c41e3ca739f40b057d85904", "a4e136ac725f738b01c1f60217c188ad"},
	32: {"d463d65234124ef7897054986dca0a174e28df758cbaa03f240616414d5a1676", "54bd7255f0aaf831bec3423fcf39d69b6cbf066677d0faae5aadd99df8e53517"},
}

// IntegratedGenerator maps the card's nonce and the reader's, which is a key for the cipher.
func IntegratedGenerator(g *group.Group, c sm.Cipher, cardNonce, readerNonce []byte) (group.Element, error) {
	constants, known := prfConstants[len(cardNonce)]
	if !known || len(cardNonce) < c.KeySize() {
		return group.Element{}, fmt.Errorf("%d bytes do not suit the integrated mapping with %s", len(cardNonce), c.Name())
	}
	c0, _ := hex.DecodeString(constants[0])
	c1, _ := hex.DecodeString(constants[1])
	encrypt := func(key, blocks []byte) []byte {
		return sm.Keys{Cipher: c, Enc: key[:c.KeySize()]}.Encrypt(nil, blocks)
	}
	// With 64 bits more than the prime, the number is close to uniform once it is reduced.
	wantBits := g.FieldBits() + 64
	var number []byte
	key := encrypt(readerNonce, cardNonce)
	for 8*len(number) < wantBits {
		number = append(number, encrypt(key, c1)...)
		key = encrypt(key, c0)
	}
	defer clear(number)
	return g.MapIntegrated(number)
}
