package pn532

import (
	"bytes"
	"testing"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
)

func TestUnwrapEitherTakesAnyLengthWithOrWithoutTheStartByte(t *testing.T) {
	for size := 2; size <= 254; size++ {
		body := append([]byte{0xd4}, bytes.Repeat([]byte{0xf0}, size-1)...)
		for _, rate := range []link.Rate{link.Rate106, link.Rate424} {
			got, err := unwrapEither(dep.Wrap(body, rate), rate)
			if err != nil || !bytes.Equal(got.body, body) || got.hadStartByte != (rate == link.Rate106) {
				t.Errorf("%d bytes at %d: %v", size, rate, err)
			}
		}
	}
}
