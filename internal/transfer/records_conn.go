package transfer

import (
	"fmt"
	"io"
	"slices"

	"nfcsec/internal/transfer/pack"
	"nfcsec/internal/transfer/wire"
)

// fileWork is what it costs a receiver to store a file, as if in bytes written.
const fileWork = pack.MaxWork / (2 * maxGroup)

// A recordConn carries records in each direction over a duplex.
type recordConn struct {
	*duplex
	// If the framing packs the sender's records, a Sender has the one and a Receiver the other.
	packer   *pack.Packer
	unpacker *pack.Unpacker
}

// isPaused reports, between sessions, whether the duplex has not ended. It is false for nil.
func (c *recordConn) isPaused() bool { return c != nil && c.ctx.Err() == nil }

// isPausedFor reports whether the duplex is paused, and could go on with this peer.
func (c *recordConn) isPausedFor(peer Peer) bool {
	return c.isPaused() && c.peer.Identity == peer.Identity
}

// close ends a duplex that is paused, and does nothing to any other.
func (c *recordConn) close() {
	if c != nil {
		c.cancel()
		<-c.ended
	}
}

// write queues a record.
func (c *recordConn) write(kind recordType, payload []byte) error {
	if c.unpacker != nil {
		if err := c.unpacker.FinishFrame(); err != nil {
			return err
		}
	}
	header := c.framing.appendRecordLength([]byte{byte(kind)}, len(payload))
	if c.packer == nil {
		return c.queue(append(header, payload...), onlyFullENCs)
	}
	if err := c.packer.Add(header, false); err != nil {
		return err
	}
	if err := c.packer.Add(payload, kind == recData); err != nil {
		return err
	}
	if kind == recEnd {
		c.packer.AddWork(fileWork)
	}
	return nil
}

// flush sends all that is queued.
func (c *recordConn) flush() error { return c.flushAs(everything) }

func (c *recordConn) flushAs(mode flushMode) error {
	if c.packer != nil {
		if err := c.packer.Flush(); err != nil {
			return err
		}
	}
	return c.sendQueued(mode)
}

// endTurn sends a record that gives the turn to the peer, and all before it.
func (c *recordConn) endTurn(kind recordType, payload []byte) error {
	if err := c.write(kind, payload); err != nil {
		return err
	}
	return c.flush()
}

// takeTurn follows a record that gives the turn to the receiver, which may then be busy for long.
func (c *recordConn) takeTurn() error {
	if c.unpacker == nil {
		return nil
	}
	if err := c.unpacker.FinishFrame(); err != nil {
		return err
	}
	c.startBusy()
	return nil
}

// readHeader reads the start of the next record, which must be of one of the given types, and returns
// its payload unread.
func (c *recordConn) readHeader(allowed ...recordType) (recordType, *io.LimitedReader, error) {
	var from io.Reader = c.duplex
	if c.unpacker != nil {
		from = c.unpacker
	}
	var first [1]byte
	if _, err := io.ReadFull(from, first[:]); err != nil {
		return 0, nil, err
	}
	size, err := c.framing.readRecordLength(from)
	if err != nil {
		return 0, nil, err
	}
	if size > maxRecord {
		return 0, nil, wire.Violation(fmt.Sprintf("a record of %d bytes is past the limit of %d", size, maxRecord))
	}
	kind := recordType(first[0])
	if !slices.Contains(allowed, kind) {
		return 0, nil, wire.Violation(fmt.Sprintf("record %02x is out of place", first[0]))
	}
	return kind, &io.LimitedReader{R: from, N: size}, nil
}

// read is readHeader for a whole record.
func (c *recordConn) read(allowed ...recordType) (recordType, []byte, error) {
	kind, body, err := c.readHeader(allowed...)
	if err != nil {
		return 0, nil, err
	}
	payload, err := io.ReadAll(body)
	return kind, payload, err
}

// duplexSink is a duplex as a pack.Sink.
type duplexSink struct{ d *duplex }

func (s duplexSink) Send(piece []byte, wait bool) error {
	if wait {
		return s.d.queue(piece, everythingConfirmed)
	}
	return s.d.queue(piece, onlyFullENCs)
}

func (s duplexSink) Advance(n int64) { s.d.meter.advance(n) }

func (s duplexSink) TransferSize() int64 { return max(s.d.meter.total, s.d.meter.done) }
