package transfer

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/wire"
)

// prefixDigest reads the start of a file once, and keeps the hash to go on with.
func (s *Sender) prefixDigest(out *outgoingItem, size int64) (Digest, error) {
	if size == out.Size {
		return out.Digest, nil
	}
	if out.hash == nil {
		h, _, err := out.hashPrefix(s.conn.ctx, size)
		if err != nil {
			return Digest{}, err
		}
		out.hash = h
		out.hashed = size
	}
	// Otherwise a receiver could have the file read again and again.
	if size != out.hashed {
		return Digest{}, wire.Violation("it holds a file in two lengths")
	}
	return item.DigestOf(out.hash), nil
}

// sendContent sends the bytes of an item after those that are held.
func (s *Sender) sendContent(out *outgoingItem) error {
	if out.held == 0 {
		out.hash = sha256.New()
	}
	defer func() { out.hash = nil }()
	switch out.Kind {
	case Stream:
		return s.sendStream(out)
	case Text:
		return s.sendRest(out, strings.NewReader(out.text))
	}
	f, err := out.open()
	if err != nil {
		return err
	}
	defer f.Close()
	return s.sendRest(out, f)
}

// sendRest is sendContent for a file or a text. It fails if the content is not what was offered.
func (s *Sender) sendRest(out *outgoingItem, content io.ReaderAt) error {
	rest := hashingReader{io.NewSectionReader(content, out.held, out.Size-out.held), out}
	send := s.sendAll
	if out.hasOldCopy {
		send = s.sendDelta
	}
	if err := send(rest); err != nil {
		return err
	}
	if item.DigestOf(out.hash) != out.Digest {
		return fmt.Errorf("%s %w", out.path, ErrChanged)
	}
	return nil
}

// unreadable reports whether sendContent failed only because this is a file that could not be read as offered.
func (out *outgoingItem) unreadable(err error) bool {
	return out.Kind == File && isAny(err, ErrSource, ErrChanged)
}

// hashingReader hashes an item's data as it is read, and makes each failure an ErrSource.
type hashingReader struct {
	r   io.Reader
	out *outgoingItem
}

func (r hashingReader) Read(b []byte) (int, error) {
	n, err := r.r.Read(b)
	r.out.hash.Write(b[:n])
	if err != nil && !errors.Is(err, io.EOF) {
		return n, sourceError(r.out.path, err)
	}
	return n, err
}

func (s *Sender) sendAll(r io.Reader) error {
	for {
		n, readErr := r.Read(s.buffer)
		if err := s.sendData(s.buffer[:n]); err != nil {
			return err
		}
		if errors.Is(readErr, io.EOF) {
			return nil
		}
		if readErr != nil {
			return readErr
		}
	}
}

func (s *Sender) sendData(data []byte) error {
	for piece := range slices.Chunk(data, maxRecord) {
		if err := s.conn.framing.sendData(s, piece); err != nil {
			return err
		}
	}
	return nil
}
