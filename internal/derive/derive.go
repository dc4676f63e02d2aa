// Package derive turns the shared secret of one session into a key for each program that needs one.
package derive

import (
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	// DefaultLength is the length in bytes of most programs' keys.
	DefaultLength = 32
	// MaxLength is all that HKDF-SHA-256 can give.
	MaxLength = 255 * sha256.Size
	// MaxLabelLength is in bytes.
	MaxLabelLength = 255
)

// infoPrefix keeps these keys apart from any that another program derives from the same secret.
const infoPrefix = "nfcsec derive "

// ErrNoSecret is the error for a session of the secure channel service, which gives out no secret.
var ErrNoSecret = errors.New("the session has no shared secret to derive a key from")

// Key returns HKDF-SHA-256(secret, salt = fingerprint, info = "nfcsec derive " + label). Keys of
// different labels are independent. Under one label, a shorter key is the start of a longer one.
// The caller should clear the key after use.
func Key(secret []byte, fingerprint [16]byte, label string, length int) ([]byte, error) {
	if len(secret) == 0 {
		return nil, ErrNoSecret
	}
	if err := CheckLabel(label); err != nil {
		return nil, err
	}
	if err := CheckLength(length); err != nil {
		return nil, err
	}
	pseudorandomKey, err := hkdf.Extract(sha256.New, secret, fingerprint[:])
	if err != nil {
		return nil, err
	}
	defer clear(pseudorandomKey)
	return hkdf.Expand(sha256.New, pseudorandomKey, infoPrefix+label, length)
}

// CheckLabel refuses a label with anything that cannot be seen, such as the CR of a Windows script.
// The two ends would get different keys from labels that look the same, and neither would notice.
func CheckLabel(label string) error {
	switch {
	case label == "":
		return errors.New("the label is empty")
	case len(label) > MaxLabelLength:
		return fmt.Errorf("the label has %d bytes, and the limit is %d", len(label), MaxLabelLength)
	case !utf8.ValidString(label):
		return fmt.Errorf("the label %q is not UTF-8", label)
	case strings.ContainsFunc(label, isInvisible):
		return fmt.Errorf("the label %q has a character that cannot be seen", label)
	case strings.TrimSpace(label) != label:
		return fmt.Errorf("the label %q begins or ends with a space", label)
	}
	return nil
}

func isInvisible(r rune) bool { return !unicode.IsPrint(r) }

// CheckLength refuses a length that Key cannot give.
func CheckLength(length int) error {
	if length < 1 || length > MaxLength {
		return fmt.Errorf("a derived key has 1 to %d bytes, not %d", MaxLength, length)
	}
	return nil
}
