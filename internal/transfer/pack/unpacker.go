package pack

import (
	"errors"
	"io"

	"github.com/andybalholm/brotli"

	"nfcsec/internal/transfer/wire"
)

// An Unpacker reads what a Packer wrote. It gives out data as it comes, without waiting for a whole frame.
type Unpacker struct {
	from    io.Reader
	fromErr error // kept apart, so that a broken link is not taken for a corrupt frame

	content  io.Reader // of the current frame; nil between frames
	unread   int64     // bytes of the frame
	unpacked int       // bytes that the frame has given

	brotli        *brotli.Reader
	windowChecked bool // that of the Brotli stream
}

func NewUnpacker(from io.Reader) *Unpacker { return &Unpacker{from: from} }

func (u *Unpacker) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	for {
		if u.content == nil {
			if err := u.nextFrame(); err != nil {
				return 0, err
			}
		}
		n, err := u.readContent(p)
		if n > 0 || err != nil {
			return n, err
		}
	}
}

// FinishFrame reads the frame that ends the sender's turn to its last byte, which may follow its last
// data. It fails if the frame holds more data.
func (u *Unpacker) FinishFrame() error {
	for u.content != nil {
		n, err := u.readContent(make([]byte, 1))
		if err != nil {
			return err
		}
		if n > 0 {
			return wire.ErrOutOfTurn
		}
	}
	return nil
}

func (u *Unpacker) nextFrame() error {
	header, err := wire.ReadLength(u.from)
	if err != nil {
		return err
	}
	u.unread = header >> 2
	u.unpacked = 0
	if u.unread > maxFrame {
		return wire.Violation("a frame is past the limit")
	}
	switch kind := header & 3; {
	case kind == FramePlain:
		u.content = frameReader{u}
	case kind == FrameRestart:
		u.brotli = brotli.NewReader(frameReader{u})
		u.windowChecked = false
		u.content = u.brotli
	case kind == FrameMore && u.brotli != nil:
		u.content = u.brotli
	default:
		return wire.Violation("a frame is of an unknown kind")
	}
	return nil
}

func (u *Unpacker) readContent(p []byte) (int, error) {
	n, err := u.content.Read(p)
	u.unpacked += n
	if u.fromErr != nil {
		return 0, u.fromErr
	}
	if u.unpacked > MaxBlock {
		return 0, wire.Violation("a frame expands past the limit")
	}
	if errors.Is(err, errFrameEnd) && u.unpacked > 0 {
		u.content = nil
		return n, nil
	}
	if err != nil {
		return 0, wire.Violation("a frame is empty or corrupt")
	}
	return n, nil
}

var errFrameEnd = errors.New("the frame has ended")

// frameReader reads the rest of an Unpacker's frame as it travelled.
type frameReader struct{ u *Unpacker }

func (f frameReader) Read(p []byte) (int, error) {
	u := f.u
	if u.unread == 0 {
		return 0, errFrameEnd
	}
	n, err := u.from.Read(p[:min(int64(len(p)), u.unread)])
	u.unread -= int64(n)
	u.fromErr = err

	beginsBrotli := n > 0 && u.content == u.brotli && !u.windowChecked
	if beginsBrotli {
		u.windowChecked = true
		if windowTooLarge(p[0]) {
			u.fromErr = wire.Violation("its compression needs too much memory")
			return 0, u.fromErr
		}
	}
	return n, err
}

// windowTooLarge reads WBITS from the first byte of a Brotli stream (RFC 7932, 9.1).
func windowTooLarge(first byte) bool {
	if first&1 == 0 {
		return false // 16 bits
	}
	bits := 17 + (first>>1)&7
	return bits > maxWindowBits
}
