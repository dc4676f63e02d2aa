package sm

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
)

const (
	// MaxFile is the size of the largest file that is read.
	MaxFile = 1 << 20
	// DefaultReadSize is the most that fits a short protected response with either cipher.
	DefaultReadSize = 223

	firstReadSize = 4 // enough for most BER headers
	maxHeaderSize = 8 // a tag of three bytes and a length of five
)

// ErrFile means that the card refuses to select or to read a file.
var ErrFile = errors.New("cannot read the file")

// File is the content of a transparent file.
type File struct {
	Data []byte
	// Size is that of the BER object with which the file begins, by its header, or zero for none.
	Size int
	// Incomplete says why Data may not be the whole file. It is empty if it is.
	Incomplete string
}

// FileReader reads files in the current directory, with or without secure messaging.
type FileReader struct {
	Card apdu.Transmitter
	// ReadSize is the most to ask for at once. Zero is DefaultReadSize.
	ReadSize int
	// Progress gets a total of -1 while the size is unknown.
	Progress func(done, total int)
}

// Read reads the BER object with which a file begins, and does not look behind it.
func (r *FileReader) Read(ctx context.Context, id [2]byte) (File, error) {
	c, err := r.open(ctx, id)
	if err != nil {
		return File{}, err
	}
	size, err := c.readHeader(ctx)
	if err != nil {
		return File{}, err
	}
	if size == 0 {
		return File{}, fmt.Errorf("%w: it does not begin with a BER tag and length, so its size is unknown", ErrFile)
	}
	if size > MaxFile {
		return File{}, claimsTooMuch(size)
	}
	if err := c.readTo(ctx, size); err != nil {
		return File{}, err
	}
	if len(c.data) < size {
		return c.shortFile(size, true)
	}
	return File{Data: c.data[:size], Size: size}, nil
}

// ReadAll reads a file of any content up to its end. A card does not say how long a file is, so the
// end is where it refuses one more byte. A BER header only helps to ask for exact lengths.
func (r *FileReader) ReadAll(ctx context.Context, id [2]byte) (File, error) {
	c, err := r.open(ctx, id)
	if err != nil {
		return File{}, err
	}
	size, err := c.readHeader(ctx)
	if err != nil {
		return File{}, err
	}
	isPassportFile := size > 0 && hasPassportTag(id, c.data[0])
	if size > MaxFile {
		if isPassportFile {
			return File{}, claimsTooMuch(size)
		}
		size = 0 // its first bytes only look like a header
	}
	if err := c.readTo(ctx, size); err != nil {
		return File{}, err
	}
	if len(c.data) < size {
		return c.shortFile(size, isPassportFile)
	}
	for c.end == nil {
		err := c.readOn(ctx)
		if isRefusal(err) && size > 0 {
			return c.unconfirmedFile(size, err), nil
		}
		if err != nil {
			return File{}, err
		}
		// A passport's hashes cover only the object, and its padding can take long to read.
		if isPassportFile && isPadding(c.data[size:]) && c.hasReadPast(size) {
			return File{Data: c.data[:size], Size: size, Incomplete: "the file goes on after its data object with padding, which is left out"}, nil
		}
	}
	// Anyone could have sent an unprotected status, but ICAO has nothing follow a passport's object.
	endsAsSpecified := isPassportFile && len(c.data) == size
	if c.end.unprotected && !endsAsSpecified {
		return c.unconfirmedFile(size, c.end.err), nil
	}
	return File{Data: c.data, Size: size}, nil
}

func (r *FileReader) open(ctx context.Context, id [2]byte) (*cursor, error) {
	c := &cursor{card: r.Card, id: id, limit: cmp.Or(r.ReadSize, DefaultReadSize), progress: r.Progress}
	return c, c.selectFile(ctx)
}

func claimsTooMuch(size int) error {
	return fmt.Errorf("%w: it claims %d bytes, and the limit is %d", ErrFile, size, MaxFile)
}

// isRefusal reports whether the card refused a read, in contrast to a failure of the reader, a
// failed check or a limit of ours.
func isRefusal(err error) bool {
	_, refused := errors.AsType[*refusedReadError](err)
	return refused
}

// hasPassportTag reports whether a file has the identifier and the first byte of one of ICAO's
// files: a data group, EF.COM or EF.SOD. Each of those holds one object.
func hasPassportTag(id [2]byte, first byte) bool {
	return id[0] == 0x01 && first >= 0x60 && first <= 0x77
}

func isPadding(b []byte) bool {
	return bytes.Count(b, []byte{0x00}) == len(b) || bytes.Count(b, []byte{0xff}) == len(b)
}

// hasReadPast reports whether enough has been read behind an offset to tell what is there: more than
// the one byte that shows that the file goes on, or else all of it.
func (c *cursor) hasReadPast(offset int) bool {
	behind := len(c.data) - offset
	if c.end != nil {
		return behind > 0
	}
	return behind > 1
}

// readHeader returns the size of the BER object with which the file begins, or zero if there is none.
func (c *cursor) readHeader(ctx context.Context) (int, error) {
	want := firstReadSize
	for c.end == nil && len(c.data) < maxHeaderSize {
		if err := c.read(ctx, want); err != nil {
			return 0, err
		}
		rest := cryptobyte.String(c.data)
		if _, length, ok := ber.ReadHeader(&rest); ok {
			headerSize := len(c.data) - len(rest)
			return headerSize + length, nil
		}
		want = 1
	}
	return 0, nil
}

// readTo reads until it has size bytes, or the file ends.
func (c *cursor) readTo(ctx context.Context, size int) error {
	for c.end == nil && len(c.data) < size {
		if err := c.read(ctx, size-len(c.data)); err != nil {
			return err
		}
		c.report(size)
	}
	return nil
}

// shortFile is a file that ended within its first object. If it must hold that object, only 6282
// counts as its end, since the other statuses are also how cards and readers fail.
func (c *cursor) shortFile(size int, mustHoldObject bool) (File, error) {
	if c.end.unprotected {
		return File{}, c.end
	}
	if mustHoldObject && c.end.status != apdu.EndOfFile {
		return File{}, c.end
	}
	reason := fmt.Sprintf("the card ended the file after %d of the %d bytes that its header announces", len(c.data), size)
	return File{Data: c.data, Size: size, Incomplete: reason}, nil
}

// unconfirmedFile is what was read of a file whose end the card did not confirm.
func (c *cursor) unconfirmedFile(size int, cause error) File {
	reason := fmt.Sprintf("the file may have more than these %d bytes: %v", len(c.data), cause)
	return File{Data: c.data, Size: size, Incomplete: reason}
}
