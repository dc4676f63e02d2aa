package transfer

import (
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"slices"
	"strings"

	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/wire"
)

// maxPrefixLengths is in how many lengths a receiver may hold a file: under its name, and as a partial file.
const maxPrefixLengths = 2

// prefixDigest reads the start of a file once, and keeps the hash to go on with.
func (s *Sender) prefixDigest(out *outgoingItem, size int64) (Digest, error) {
	if size == out.Size {
		return out.Digest, nil
	}
	if out.hash == nil || size != out.hashed {
		// Otherwise a receiver could have the file read again and again.
		if out.prefixLengths == maxPrefixLengths {
			return Digest{}, wire.Violation("it holds a file in too many lengths")
		}
		out.prefixLengths++
		out.hash = s.hashOfPrefix(out, size)
		out.hashed = size
	}
	return item.DigestOf(out.hash), s.conn.ctx.Err()
}

// hashOfPrefix takes a file that cannot be read for an empty one. The receiver then holds none of it,
// and it is skipped in its turn.
func (s *Sender) hashOfPrefix(out *outgoingItem, size int64) hash.Hash {
	f, err := out.open()
	if err != nil {
		return sha256.New()
	}
	defer f.Close()
	h, _, err := out.hashPrefix(s.conn.ctx, f, size)
	if err != nil {
		return sha256.New()
	}
	return h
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
	out.file = f
	return s.sendRest(out, checkedFile{s.conn.ctx, out.sourceItem, f})
}

// sendRest is sendContent for a file or a text. It fails if the content is not what was offered.
func (s *Sender) sendRest(out *outgoingItem, content io.ReaderAt) error {
	rest := func() io.Reader { return io.NewSectionReader(content, out.held, out.Size-out.held) }
	maxSums, err := s.affordableSums(out, rest())
	if err != nil {
		return err
	}
	hashed := io.TeeReader(rest(), out.hash)
	if maxSums > 0 {
		err = s.sendDelta(hashed, maxSums)
	} else {
		err = s.sendAll(hashed)
	}
	if err != nil {
		return err
	}
	if item.DigestOf(out.hash) != out.Digest {
		return out.changedError()
	}
	out.readWhole = true
	out.doneAt = s.queued
	return nil
}

// unreadable reports whether sendContent failed only because this is a file that could not be read as offered.
func (out *outgoingItem) unreadable(err error) bool {
	return out.Kind == File && isAny(err, ErrSource, ErrChanged)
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
	s.queued += int64(len(data))
	for piece := range slices.Chunk(data, maxRecord) {
		if err := s.conn.framing.sendData(s, piece); err != nil {
			return err
		}
	}
	return nil
}
