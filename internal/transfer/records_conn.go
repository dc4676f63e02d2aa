package transfer

import (
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"nfcsec/internal/link"
)

// maxRecord bounds a record's payload.
const maxRecord = 64 << 10

type recordType byte

// Records from the sender. After offered, proved, want and done, it is the receiver's turn.
const (
	recItem    recordType = 0x01
	recOffered recordType = 0x02
	recStart   recordType = 0x03 // version 1 only
	recData    recordType = 0x04
	recDeflate recordType = 0x05 // version 1 only
	recEnd     recordType = 0x06
	recDone    recordType = 0x07
	recProved  recordType = 0x08
	recWant    recordType = 0x09
	recCopy    recordType = 0x0a
	recSkip    recordType = 0x0b
)

// Records from the receiver. After accept, asked and the last sums it is the sender's turn; receipt
// and refuse end the transfer.
const (
	recHave    recordType = 0x11
	recAccept  recordType = 0x12
	recReceipt recordType = 0x13
	recRefuse  recordType = 0x14
	recAsk     recordType = 0x15
	recAsked   recordType = 0x16
	recOld     recordType = 0x17
	recSums    recordType = 0x18
)

func violation(detail string) error { return fmt.Errorf("%w: %s", ErrFraming, detail) }

var errOutOfTurn = violation("it sent data out of turn")

// wire is a stream of records in each direction. From version 2 on, the sender's are packed.
type wire struct {
	*line
	packer   *packer
	unpacker *unpacker
}

// waitsFor is false for a nil wire too.
// waitsFor reports whether the wire has paused, and could go on with a peer.
func (w *wire) waitsFor(peer Peer) bool { return w.stillWaits() && w.peer.Identity == peer.Identity }

// stillWaits reports whether the wire has paused, and not ended.
func (w *wire) stillWaits() bool { return w != nil && w.ctx.Err() == nil }

// errCannotRestart is the end of a final line that the peer no longer holds.
var errCannotRestart = fmt.Errorf("%w, and the peer cannot go on where it broke off", link.ErrLost)

// close ends a wire that has paused, and does nothing to any other.
func (w *wire) close() {
	if w != nil {
		w.cancel()
		<-w.ended
	}
}

func (w *wire) Read(p []byte) (int, error) {
	if w.unpacker != nil {
		return w.unpacker.Read(p)
	}
	return w.line.Read(p)
}

// write queues a record.
func (w *wire) write(kind recordType, payload []byte) error {
	if w.unpacker != nil {
		if err := w.unpacker.finish(); err != nil {
			return err
		}
	}
	n := len(payload)
	header := []byte{byte(kind), byte(n >> 16), byte(n >> 8), byte(n)}
	if w.version > 1 {
		header = binary.AppendUvarint(header[:1], uint64(n))
	}
	if w.packer == nil {
		return w.queue(append(header, payload...), fullENCs)
	}
	if err := w.packer.write(header, false); err != nil {
		return err
	}
	err := w.packer.write(payload, kind == recData)
	if kind == recEnd {
		w.packer.work += fileWork
	}
	return err
}

// flush sends all that is queued.
func (w *wire) flush() error {
	if w.packer != nil {
		if err := w.packer.flush(); err != nil {
			return err
		}
	}
	return w.drain(everything)
}

// pass sends a record that gives the turn to the peer, and all before it.
func (w *wire) pass(kind recordType, payload []byte) error {
	if err := w.write(kind, payload); err != nil {
		return err
	}
	return w.flush()
}

// header reads the start of the next record, which must be of one of the given types, and returns
// its payload unread.
func (w *wire) header(allowed ...recordType) (recordType, *io.LimitedReader, error) {
	var h [4]byte
	var size int64
	_, err := io.ReadFull(w, h[:1])
	switch {
	case err != nil:
	case w.version == 1:
		_, err = io.ReadFull(w, h[1:])
		size = int64(h[1])<<16 | int64(h[2])<<8 | int64(h[3])
	default:
		size, err = readLength(w)
	}
	switch kind := recordType(h[0]); {
	case err != nil:
		return 0, nil, err
	case size > maxRecord:
		return 0, nil, violation(fmt.Sprintf("a record of %d bytes is past the limit of %d", size, maxRecord))
	case !slices.Contains(allowed, kind):
		return 0, nil, violation(fmt.Sprintf("record %02x is out of place", h[0]))
	default:
		return kind, &io.LimitedReader{R: w, N: size}, nil
	}
}

// read is header for a whole record.
func (w *wire) read(allowed ...recordType) (recordType, []byte, error) {
	kind, body, err := w.header(allowed...)
	if err != nil {
		return 0, nil, err
	}
	payload, err := io.ReadAll(body)
	return kind, payload, err
}

// readLength reads a varint of at most three bytes.
func readLength(r io.Reader) (int64, error) {
	var b [3]byte
	for i := range b {
		if _, err := io.ReadFull(r, b[i:i+1]); err != nil {
			return 0, err
		}
		if n, size := binary.Uvarint(b[:i+1]); size > 0 {
			return int64(n), nil
		}
	}
	return 0, violation("a length is past the limit")
}
