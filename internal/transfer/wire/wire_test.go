package wire

import (
	"errors"
	"testing"
)

func TestFieldsRefuseAllButTheExpectedPayload(t *testing.T) {
	for name, tc := range map[string]struct {
		payload []byte
		want    error
	}{
		"as expected":      {[]byte{0xac, 0x02, 'h', 'i'}, nil},
		"past the limit":   {[]byte{0xad, 0x02, 'h', 'i'}, ErrFraming},
		"a cut-off number": {[]byte{0xac}, ErrFraming},
		"a byte short":     {[]byte{0xac, 0x02, 'h'}, ErrFraming},
		"a byte left over": {[]byte{0xac, 0x02, 'h', 'i', 0}, ErrFraming},
	} {
		f := NewFields(tc.payload)
		n := f.Number(300)
		b := f.Bytes(2)
		if err := f.End("it"); !errors.Is(err, tc.want) {
			t.Errorf("%s: %v", name, err)
		}
		if n > 300 || len(b) != 2 {
			t.Errorf("%s: the fields are %d and %q", name, n, b)
		}
	}
}
