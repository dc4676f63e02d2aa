package sm

import (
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

	maxEvenOffset = 0x7fff // the top bit of P1 has another meaning
	tagOffset     = 0x54
	tagContent    = 0x53
)

// smallerReads are the sizes that cards with small buffers are known to take.
var smallerReads = []int{DefaultReadSize, 192, 160, 128, 64}

// ErrFile means that the card refuses to select or to read a file.
var ErrFile = errors.New("cannot read the file")

// File is a transparent file that holds one BER object, as a passport's all do.
type File struct {
	Data []byte
	// Size is what its header says. It is more than len(Data) if the card ended the file early.
	Size int
}

// FileReader reads files, with or without secure messaging.
type FileReader struct {
	Card apdu.Transmitter
	// ReadSize is the most to ask for at once. It shrinks to what the card takes.
	ReadSize int
	Progress func(done, total int)
}

// Read selects a file in the current application, and reads it.
func (r *FileReader) Read(ctx context.Context, id [2]byte) (File, error) {
	r.ReadSize = cmp.Or(r.ReadSize, DefaultReadSize)
	if err := r.selectFile(ctx, id); err != nil {
		return File{}, err
	}
	f := File{Size: firstReadSize}
	for len(f.Data) < f.Size {
		part, ended, err := r.readPart(ctx, id, len(f.Data), f.Size-len(f.Data))
		if err != nil {
			return File{}, err
		}
		f.Data = append(f.Data, part...)
		size, known := objectSize(f.Data)
		if !known {
			if ended || len(f.Data) >= maxHeaderSize {
				return File{}, fmt.Errorf("%w: it does not begin with a BER tag and length, so its size is unknown", ErrFile)
			}
			f.Size = len(f.Data) + 1
			continue
		}
		if size > MaxFile {
			return File{}, fmt.Errorf("%w: it claims %d bytes, and the limit is %d", ErrFile, size, MaxFile)
		}
		f.Size = size
		f.Data = f.Data[:min(len(f.Data), size)]
		if r.Progress != nil {
			r.Progress(len(f.Data), f.Size)
		}
		if ended {
			break
		}
	}
	return f, nil
}

// objectSize returns the size of the BER object with which b begins, if b holds its whole header.
func objectSize(b []byte) (size int, known bool) {
	rest := cryptobyte.String(b)
	_, length, ok := ber.ReadHeader(&rest)
	headerSize := len(b) - len(rest)
	return headerSize + length, ok
}

// SelectFile is the command that selects a file in the current application.
func SelectFile(id [2]byte) apdu.Command {
	return apdu.Command{INS: apdu.Select, P1: 0x02, P2: 0x0c, Data: id[:]}
}

func (r *FileReader) selectFile(ctx context.Context, id [2]byte) error {
	res, err := apdu.Exchange(ctx, r.Card, SelectFile(id))
	if err != nil {
		return err
	}
	if res.Status != apdu.OK {
		return fmt.Errorf("%w %X: status %v", ErrFile, id, res.Status)
	}
	return nil
}

// readPart reads up to left bytes. If the card refuses the length, it retries with a smaller one.
func (r *FileReader) readPart(ctx context.Context, id [2]byte, offset, left int) (part []byte, ended bool, err error) {
	for {
		c := readBinary(offset, left, r.ReadSize)
		res, err := apdu.Exchange(ctx, r.Card, c)
		if bare, ok := errors.AsType[*UnprotectedError](err); ok {
			secure, _ := r.Card.(*Card)
			canRestart := secure != nil && secure.Renew != nil
			if !canRestart || !r.shrink(bare.Status, c.Ne) {
				return nil, false, err
			}
			// After a bare status the card's counter is unknown, so only a new channel can go on.
			if err := secure.Restart(ctx); err != nil {
				return nil, false, err
			}
			if err := r.selectFile(ctx, id); err != nil {
				return nil, false, err
			}
			continue
		}
		if err != nil {
			return nil, false, err
		}
		if res.Status == apdu.OK || res.Status == apdu.EndOfFile {
			return content(c, res)
		}
		if !r.shrink(res.Status, c.Ne) {
			return nil, false, fmt.Errorf("%w %X at offset %d: status %v", ErrFile, id, offset, res.Status)
		}
	}
}

// shrink lowers ReadSize if the status may mean that asked was too much, and a smaller size is left to try.
func (r *FileReader) shrink(status apdu.Status, asked int) bool {
	exact := status.Exact()
	mayBeTooLong := status == apdu.WrongLength || status == apdu.WrongOffset || exact > 0
	if !mayBeTooLong {
		return false
	}
	smallest := smallerReads[len(smallerReads)-1]
	if exact >= smallest && exact < asked {
		r.ReadSize = exact
		return true
	}
	for _, size := range smallerReads {
		if size < asked {
			r.ReadSize = size
			return true
		}
	}
	return false
}

// readBinary asks for no more than is left.
func readBinary(offset, left, limit int) apdu.Command {
	if limit > apdu.MaxShortNe && left <= apdu.MaxShortNe {
		limit = DefaultReadSize // this will be a short APDU, whose protected answer must fit 256 bytes
	}
	if offset <= maxEvenOffset {
		return apdu.Command{INS: apdu.ReadBinary, P1: byte(offset >> 8), P2: byte(offset), Ne: min(left, limit)}
	}
	// The answer comes in a DO 53, whose header counts against Ne.
	answer := ber.Append(nil, tagContent, make([]byte, min(left, limit))...)
	offsetObject := ber.Append(nil, tagOffset, ber.Uint(offset)...)
	return apdu.Command{INS: apdu.ReadBinaryOdd, Data: offsetObject, Ne: min(len(answer), limit)}
}

func content(c apdu.Command, res apdu.Response) (part []byte, ended bool, err error) {
	part = res.Data
	ended = res.Status == apdu.EndOfFile
	if c.HasOddINS() && len(part) > 0 {
		s := cryptobyte.String(res.Data)
		tag, value, ok := ber.Read(&s)
		if !ok || tag != tagContent || !s.Empty() {
			return nil, false, fmt.Errorf("%w: its data is not one DO 53", ErrMalformed)
		}
		part = value
	}
	if len(part) == 0 && !ended {
		return nil, false, fmt.Errorf("%w: the card answered a read with no data", ErrFile)
	}
	return part, ended, nil
}
