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

	maxEvenOffset = 0x7fff // the top bit of P1 has another meaning
	tagOffset     = 0x54
	tagContent    = 0x53
)

// smallerReads are the sizes that cards with small buffers are known to take.
var smallerReads = []int{DefaultReadSize, 192, 160, 128, 64}

// ErrFile means that the card does not hand over a file.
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

func (r *FileReader) Read(ctx context.Context, id [2]byte) (File, error) {
	r.ReadSize = cmp.Or(r.ReadSize, DefaultReadSize)
	f, sized := File{Size: 4}, false
	if err := r.selectFile(ctx, id); err != nil {
		return File{}, err
	}
	for ended := false; len(f.Data) < f.Size && !ended; {
		var part []byte
		var err error
		if part, ended, err = r.readPart(ctx, id, len(f.Data), f.Size-len(f.Data)); err != nil {
			return File{}, err
		}
		f.Data = append(f.Data, part...)
		if !sized {
			s := cryptobyte.String(f.Data)
			_, length, ok := ber.ReadHeader(&s)
			if sized, f.Size = ok, len(f.Data)+1; ok {
				f.Size = len(f.Data) - len(s) + length
			} else if len(f.Data) >= 8 || ended {
				return File{}, fmt.Errorf("%w: it does not begin with a BER tag and length, so its size is unknown", ErrFile)
			}
		}
		if f.Size > MaxFile {
			return File{}, fmt.Errorf("%w: it claims %d bytes, and the limit is %d", ErrFile, f.Size, MaxFile)
		}
		if f.Data = f.Data[:min(len(f.Data), f.Size)]; r.Progress != nil && sized {
			r.Progress(len(f.Data), f.Size)
		}
	}
	return f, nil
}

// SelectFile is the command that selects a file in the current application.
func SelectFile(id [2]byte) apdu.Command {
	return apdu.Command{INS: 0xa4, P1: 0x02, P2: 0x0c, Data: id[:]}
}

func (r *FileReader) selectFile(ctx context.Context, id [2]byte) error {
	res, err := apdu.Exchange(ctx, r.Card, SelectFile(id))
	if err == nil && res.Status != apdu.OK {
		err = fmt.Errorf("%w %X: status %v", ErrFile, id, res.Status)
	}
	return err
}

// readPart asks for less, and if need be on a new channel, until the card is content.
func (r *FileReader) readPart(ctx context.Context, id [2]byte, offset, left int) (part []byte, ended bool, err error) {
	for {
		c := readBinary(offset, left, r.ReadSize)
		res, err := apdu.Exchange(ctx, r.Card, c)
		bare, isBare := errors.AsType[*UnprotectedError](err)
		if isBare {
			res.Status = bare.Status
		} else if err != nil {
			return nil, false, err
		}
		if !isBare && (res.Status == apdu.OK || res.Status == apdu.EndOfFile) {
			return content(c, res)
		}
		secure, _ := r.Card.(*Card)
		if isBare && (secure == nil || secure.Renew == nil) || !r.shrink(res.Status, c.Ne) {
			return nil, false, cmp.Or(err, fmt.Errorf("%w %X at offset %d: status %v", ErrFile, id, offset, res.Status))
		}
		// After a bare status nobody knows the card's counter.
		if isBare {
			if err := secure.Restart(ctx); err != nil {
				return nil, false, err
			}
			if err := r.selectFile(ctx, id); err != nil {
				return nil, false, err
			}
		}
	}
}

// shrink lowers ReadSize if the status may mean that asked was too much, and a smaller size is left to try.
func (r *FileReader) shrink(status apdu.Status, asked int) bool {
	if exact := status.Exact(); exact >= smallerReads[len(smallerReads)-1] && exact < asked {
		r.ReadSize = exact
		return true
	}
	for _, size := range smallerReads {
		if size < asked && (status == apdu.WrongLength || status == apdu.WrongOffset || status.Exact() > 0) {
			r.ReadSize = size
			return true
		}
	}
	return false
}

// readBinary asks for no more than is left.
func readBinary(offset, left, limit int) apdu.Command {
	if limit > 256 && left <= 256 {
		limit = DefaultReadSize // this will be a short APDU, whose protected answer must fit 256 bytes
	}
	if offset <= maxEvenOffset {
		return apdu.Command{INS: 0xb0, P1: byte(offset >> 8), P2: byte(offset), Ne: min(left, limit)}
	}
	wrapped := len(ber.Append(nil, tagContent, make([]byte, min(left, limit))...))
	return apdu.Command{INS: 0xb1, Data: ber.Append(nil, tagOffset, ber.Uint(offset)...), Ne: min(wrapped, limit)}
}

func content(c apdu.Command, res apdu.Response) (part []byte, ended bool, err error) {
	part, ended = res.Data, res.Status == apdu.EndOfFile
	if c.INS == 0xb1 && len(part) > 0 {
		s := cryptobyte.String(res.Data)
		tag, value, ok := ber.Read(&s)
		if part = value; !ok || tag != tagContent || !s.Empty() {
			return nil, false, fmt.Errorf("%w: its data is not one DO 53", ErrMalformed)
		}
	}
	if len(part) == 0 && !ended {
		return nil, false, fmt.Errorf("%w: the card answered a read with no data", ErrFile)
	}
	return part, ended, nil
}
