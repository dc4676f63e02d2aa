package main

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/spf13/pflag"

	"nfcsec/internal/derive"
	"nfcsec/internal/session"
)

// secretEncoding is the value of --encoding.
type secretEncoding string

const (
	hexEncoding    secretEncoding = "hex"
	base64Encoding secretEncoding = "base64"
	rawEncoding    secretEncoding = "raw"
)

var secretEncodings = []string{string(hexEncoding), string(base64Encoding), string(rawEncoding)}

func (e *secretEncoding) String() string { return string(*e) }
func (e *secretEncoding) Type() string   { return "string" }

func (e *secretEncoding) Set(name string) error {
	name = strings.ToLower(strings.TrimSpace(name))
	if !slices.Contains(secretEncodings, name) {
		return errors.New("use hex, base64 or raw")
	}
	*e = secretEncoding(name)
	return nil
}

// encode returns a key as a file holds it: one line of text, or the bare bytes.
func (e secretEncoding) encode(key []byte) []byte {
	// There is room for any encoding, since a slice that grew would leave a copy that nothing wipes.
	encoded := make([]byte, 0, 2*len(key)+4)
	switch e {
	case rawEncoding:
		return append(encoded, key...)
	case base64Encoding:
		encoded = base64.StdEncoding.AppendEncode(encoded, key)
	default:
		encoded = hex.AppendEncode(encoded, key)
	}
	return append(encoded, '\n')
}

// secretForm says what activate hands over: the shared secret or a derived key, in some encoding.
type secretForm struct {
	// label is empty for the shared secret itself.
	label    string
	length   int
	encoding secretEncoding
}

// check refuses a form that cannot be made, before it costs a touch.
func (f secretForm) check(flags *pflag.FlagSet) error {
	if !flags.Changed("derive") {
		if flags.Changed("length") {
			return usagef("--length goes with --derive LABEL; the shared secret itself always has 16 bytes")
		}
		return nil
	}
	if strings.HasPrefix(f.label, "--") {
		return usagef("--derive needs a label, such as wg0, before %s", f.label)
	}
	if err := derive.CheckLabel(f.label); err != nil {
		return usagef("--derive: %w; give both ends the same short name, such as wg0", err)
	}
	if err := derive.CheckLength(f.length); err != nil {
		return usagef("--length: %w", err)
	}
	return nil
}

// of returns a session's secret in this form. The caller clears it.
func (f secretForm) of(s *session.Session) ([]byte, error) {
	secret := s.Secret()
	defer clear(secret)
	if f.label == "" {
		return f.encoding.encode(secret), nil
	}
	key, err := derive.Key(secret, s.Fingerprint, f.label, f.length)
	if err != nil {
		return nil, err
	}
	defer clear(key)
	return f.encoding.encode(key), nil
}

// shownSecret is an encoded secret without the end of its line.
func shownSecret(encoded []byte) string { return string(bytes.TrimSuffix(encoded, []byte("\n"))) }

// secretPipe returns a pipe that yields the secret, which so reaches no disk and no buffer that
// could not be wiped. Once closePipe has returned, the secret is no longer in use.
func secretPipe(secret []byte) (input *os.File, closePipe func(), err error) {
	input, output, err := os.Pipe()
	if err != nil {
		return nil, nil, err
	}
	var writer sync.WaitGroup
	writer.Go(func() {
		_, _ = output.Write(secret) // a command need not read its input
		output.Close()
	})
	return input, func() {
		input.Close()
		output.Close()
		writer.Wait()
	}, nil
}
