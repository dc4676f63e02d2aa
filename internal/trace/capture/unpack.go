package capture

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/klauspost/compress/zstd"
)

// A compressed capture may grow to freeExpansion bytes, and maxExpansion times its own size more.
// No trace shrinks that far, as each packet has its own time.
const (
	freeExpansion = 16 << 20
	maxExpansion  = 100
	maxWindow     = 32 << 20
)

// ErrPacked is wrapped by errors about a file that has to be unpacked by another program.
var ErrPacked = errors.New("unpack it first")

// A packing is a compressed format, known by its magic. One with no open function is only named.
type packing struct {
	name, magic string
	open        func(io.Reader) (io.Reader, error)
}

func (p *packing) refusal() error { return fmt.Errorf("it is packed with %s; %w", p.name, ErrPacked) }

var packings = []packing{
	{"gzip", "\x1f\x8b\x08", func(r io.Reader) (io.Reader, error) { return gzip.NewReader(r) }},
	{"zstd", "\x28\xb5\x2f\xfd", func(r io.Reader) (io.Reader, error) {
		// With no concurrency it starts no goroutine, and needs no Close.
		return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(maxWindow))
	}},
	{"lz4", "\x04\x22\x4d\x18", nil},
	{"xz", "\xfd7zX", nil},
	{"bzip2", "BZh", nil},
	{"zip", "PK\x03\x04", nil},
	{"7z", "7z\xbc\xaf", nil},
}

// Unpack returns what r holds, without any gzip or zstd compression. It removes one layer only.
func Unpack(r io.Reader) (*bufio.Reader, error) {
	in := bufio.NewReader(r)
	outer, err := packingOf(in)
	if err != nil {
		return nil, err
	}
	if outer == nil {
		return in, nil
	}
	if outer.open == nil {
		return nil, outer.refusal()
	}
	u := &unpacker{packed: counter{Reader: in}}
	u.plain.Reader, err = outer.open(&u.packed)
	if err != nil {
		return nil, u.explain(err)
	}
	plain := bufio.NewReader(u)
	inner, err := packingOf(plain)
	if err != nil {
		return nil, err
	}
	if inner != nil {
		return nil, inner.refusal()
	}
	return plain, nil
}

// packingOf returns nil if in does not begin like a compressed file.
func packingOf(in *bufio.Reader) (*packing, error) {
	start, err := in.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	for _, p := range packings {
		if strings.HasPrefix(string(start), p.magic) {
			return &p, nil
		}
	}
	return nil, nil
}

type counter struct {
	io.Reader
	n   int64
	err error
}

func (c *counter) Read(p []byte) (n int, err error) {
	if c.err == nil {
		n, c.err = c.Reader.Read(p)
		c.n += int64(n)
	}
	return n, c.err
}

type unpacker struct{ packed, plain counter }

func (u *unpacker) Read(p []byte) (int, error) {
	limit := freeExpansion + maxExpansion*u.packed.n
	if u.plain.n > limit {
		return 0, fmt.Errorf("it expands to more than %d times its size; if you trust it, %w", maxExpansion, ErrPacked)
	}
	n, err := u.plain.Read(p)
	return n, u.explain(err)
}

func (u *unpacker) explain(err error) error {
	switch {
	case err == nil || errors.Is(err, io.EOF):
		return err
	case u.packed.err != nil && !errors.Is(u.packed.err, io.EOF):
		return u.packed.err
	case errors.Is(err, zstd.ErrWindowSizeExceeded) || errors.Is(err, zstd.ErrDecoderSizeExceeded):
		return fmt.Errorf("its zstd window is over the limit of %d MiB; %w", maxWindow>>20, ErrPacked)
	}
	return fmt.Errorf("%w: in its compression: %v", ErrCut, err) //nolint:errorlint // callers must see only the new kind
}
