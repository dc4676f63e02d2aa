package sec

import (
	"bytes"
	"testing"

	"nfcsec/internal/pdu"
)

func TestSealingWritesNothingPastItsBuffer(t *testing.T) {
	aead, nonce := GCM(Key{}), make([]byte, 12)
	for size := range 40 {
		memory, end := bytes.Repeat([]byte{0xff}, 64), size+pdu.TagSize
		sealed := aead.Seal(memory[:0:end], nonce, make([]byte, size), nil)
		if opened, err := aead.Open(nil, nonce, sealed, nil); err != nil || len(opened) != size || bytes.Count(memory[end:], []byte{0xff}) != len(memory)-end {
			t.Errorf("%d bytes: %v, and behind them %x", size, err, memory[end:end+4])
		}
	}
}
