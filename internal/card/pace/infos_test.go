package pace_test

import (
	"fmt"
	"slices"
	"strings"

	"nfcsec/internal/ber"
)

func object(tag ber.Tag, parts ...[]byte) []byte {
	return ber.Append(nil, tag, slices.Concat(parts...)...)
}
func set(infos ...[]byte) []byte { return object(0x31, infos...) }
func bsi(arcs ...byte) []byte    { return object(0x06, []byte{4, 0, 0x7f, 0, 7, 2, 2}, arcs) }

func integers(values ...byte) (b []byte) {
	for _, v := range values {
		b = append(b, 2, 1, v)
	}
	return b
}

func paceInfo(mapping, cipher byte, versionAndGroup ...byte) []byte {
	return object(0x30, bsi(4, mapping, cipher), integers(versionAndGroup...))
}

// isOutcome reports whether want is the whole name of the result, or a part of the error.
func isOutcome(result fmt.Stringer, err error, want string) bool {
	if err != nil {
		return strings.Contains(err.Error(), want)
	}
	return result.String() == want
}
