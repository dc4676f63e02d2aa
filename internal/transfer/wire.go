package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"nfcsec/internal/link"
	"nfcsec/internal/sec"
)

const (
	magic   = "nfcsec"
	version = 1

	sends    = 's'
	receives = 'r'

	// encSize is about how much one ENC holds: enough to make its tag negligible, and little enough
	// that a brief touch gets one through.
	encSize = 8 << 10
	// maxRecord bounds a record's payload, and what a compressed one expands to.
	maxRecord = 64 << 10
	// maxEmpty is how many ENCs in a row may hold nothing.
	maxEmpty = 64
)

type recordType byte

// Records from the sender. After offered and done, it is the receiver's turn.
const (
	recItem    recordType = 0x01
	recOffered recordType = 0x02
	recStart   recordType = 0x03
	recData    recordType = 0x04
	recDeflate recordType = 0x05
	recEnd     recordType = 0x06
	recDone    recordType = 0x07
)

// Records from the receiver. After accept it is the sender's turn; receipt and refuse end the transfer.
const (
	recHave    recordType = 0x11
	recAccept  recordType = 0x12
	recReceipt recordType = 0x13
	recRefuse  recordType = 0x14
)

func violation(detail string) error { return fmt.Errorf("%w: %s", ErrFraming, detail) }

var errOutOfTurn = violation("it sent data out of turn")

// wire is a stream of records in each direction, cut into ENCs that fill their frames.
type wire struct {
	ctx     context.Context
	peer    Peer
	in, out []byte
}

// IsHello reports whether a channel's first data begins a framed transfer.
func IsHello(data []byte) bool {
	return len(data) >= len(magic)+2 && bytes.HasPrefix(data, []byte(magic))
}

// greet exchanges hellos. The first turn is the Initiator's, whichever way the data will go.
// Each end names the highest version that it knows, and the lower one is used.
func greet(ctx context.Context, peer Peer, intent byte) (*wire, error) {
	w := &wire{ctx: ctx, peer: peer, out: append([]byte(magic), version, intent)}
	var err error
	if peer.Role == link.Initiator {
		err = w.flush()
	}
	if err == nil {
		w.in, err = nextData(ctx, peer)
	}
	switch {
	case errors.Is(err, link.ErrSilent), errors.Is(err, errOutOfTurn), sec.Failed(err, sec.CheckSequence):
		return nil, fmt.Errorf("%w (%w)", ErrNotFramed, err) // a raw peer says nothing, or speaks out of turn
	case err != nil:
		return nil, err
	case !IsHello(w.in):
		peer.Abort(ctx, "expected nfcsec's transfer framing; use --raw on both ends or on neither")
		return nil, ErrNotFramed
	}
	theirVersion, theirIntent := w.in[len(magic)], w.in[len(magic)+1]
	w.in = w.in[len(magic)+2:]
	switch {
	case theirVersion == 0 || theirIntent != sends && theirIntent != receives:
		return nil, violation("its hello is invalid")
	case theirIntent == intent:
		_ = w.flush() // so that the peer can say the same
		return nil, fmt.Errorf("%w: each one %s", ErrSameSide, map[byte]string{sends: "sends", receives: "receives"}[intent])
	case intent == receives:
		return w, w.flush()
	}
	return w, nil
}

// nextData returns the data of the next ENC that has any.
func nextData(ctx context.Context, ch Channel) ([]byte, error) {
	for range maxEmpty {
		if data, err := ch.Receive(ctx); err != nil || len(data) > 0 {
			return data, err
		}
	}
	return nil, fmt.Errorf("%w: it sent %d empty messages in a row", link.ErrSilent, maxEmpty)
}

// write queues a record, and sends as many full ENCs as there are.
func (w *wire) write(kind recordType, payload []byte) error {
	n := len(payload)
	w.out = append(append(w.out, byte(kind), byte(n>>16), byte(n>>8), byte(n)), payload...)
	return w.drain(w.peer.Fit(encSize))
}

func (w *wire) flush() error { return w.drain(1) }

// pass sends a record that gives the turn to the peer, and all before it.
func (w *wire) pass(kind recordType, payload []byte) error {
	if err := w.write(kind, payload); err != nil {
		return err
	}
	return w.flush()
}

func (w *wire) drain(least int) error {
	rest := w.out
	for len(rest) >= least {
		// A refusal or a stray ENC may have come in answer to the last one.
		if _, fresh, err := w.peer.Poll(w.ctx, 0); err != nil {
			return err
		} else if fresh || len(w.in) > 0 {
			return errOutOfTurn
		}
		n := min(len(rest), w.peer.Fit(encSize))
		if err := w.peer.Send(w.ctx, rest[:n]); err != nil {
			return err
		}
		rest = rest[n:]
	}
	w.out = append(w.out[:0], rest...)
	return nil
}

// Read never returns io.EOF: only a record ends anything.
func (w *wire) Read(p []byte) (n int, err error) {
	if len(w.in) == 0 {
		w.in, err = nextData(w.ctx, w.peer)
	}
	n = copy(p, w.in)
	w.in = w.in[n:]
	return n, err
}

// header reads the start of the next record, and returns its payload unread.
func (w *wire) header() (recordType, *io.LimitedReader, error) {
	var h [4]byte
	if _, err := io.ReadFull(w, h[:]); err != nil {
		return 0, nil, err
	}
	size := int64(h[1])<<16 | int64(h[2])<<8 | int64(h[3])
	if size > maxRecord {
		return 0, nil, violation(fmt.Sprintf("a record of %d bytes is past the limit of %d", size, maxRecord))
	}
	return recordType(h[0]), &io.LimitedReader{R: w, N: size}, nil
}

// read reads a whole record, which must be of one of the given types.
func (w *wire) read(allowed ...recordType) (recordType, []byte, error) {
	kind, body, err := w.header()
	if err != nil {
		return 0, nil, err
	}
	if !slices.Contains(allowed, kind) {
		return 0, nil, violation(fmt.Sprintf("record %02x is out of place", byte(kind)))
	}
	payload, err := io.ReadAll(body)
	return kind, payload, err
}
