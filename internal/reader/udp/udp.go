// Package udp is nfcpy's simulated air: each datagram is one frame, as a tag for the rate, a
// space and hex.
package udp

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
	"nfcsec/internal/trace"
)

const (
	maxDatagram = 1024
	fieldOff    = "RFOFF"
	// cancelCheck is how often a blocked read looks at its context.
	cancelCheck = 50 * time.Millisecond
	// waitingTime gives an RWT of 77 ms, as nfcpy announces.
	waitingTime = 8
)

var (
	ErrSocket   = errors.New("cannot use the UDP address")
	errFieldOff = fmt.Errorf("%w: the peer's field went off", link.ErrLost)
)

var tags = map[link.Rate]string{link.Rate106: "106A", link.Rate212: "212F", link.Rate424: "424F"}

// Air is one end of the simulated air. The Target binds the address, and the Initiator sends to it.
type Air struct {
	address *net.UDPAddr
	tap     trace.Tap
	conn    *net.UDPConn
	rate    link.Rate
	in, out []byte
	// unanswered is a poll that ended a link, and that the next attempt should answer.
	unanswered *datagram
}

// Open resolves HOST:PORT, preferring IPv4 as nfcpy has nothing else.
func Open(address string, tap trace.Tap) (*Air, error) {
	resolved, err := net.ResolveUDPAddr("udp", address)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrSocket, err)
	}
	return &Air{address: resolved, tap: tap, in: make([]byte, maxDatagram)}, nil
}

func (a *Air) Close() error {
	if a.conn == nil {
		return nil
	}
	conn := a.conn
	a.conn = nil
	return conn.Close()
}

// write sends a frame; to is zero on the Initiator's connected socket. Like a radio, it does not
// know whether anyone hears.
func (a *Air) write(frame []byte, to netip.AddrPort) {
	a.out = append(a.out[:0], tags[a.rate]...)
	a.out = append(a.out, ' ')
	a.out = hex.AppendEncode(a.out, frame)
	a.tap.Sent(trace.Reader, a.out)
	if to.IsValid() {
		_, _ = a.conn.WriteToUDPAddrPort(a.out, to)
	} else {
		_, _ = a.conn.Write(a.out)
	}
}

// A datagram is a frame, or one of dep.ErrDamaged and errFieldOff.
type datagram struct {
	from  netip.AddrPort
	rate  link.Rate // zero for an unknown tag
	frame []byte
	err   error
}

// read fails with dep.ErrTimeout at the deadline.
func (a *Air) read(ctx context.Context, deadline time.Time) (datagram, error) {
	for ctx.Err() == nil {
		left := time.Until(deadline)
		if left <= 0 {
			return datagram{}, dep.ErrTimeout
		}
		_ = a.conn.SetReadDeadline(time.Now().Add(min(left, cancelCheck)))
		n, from, err := a.conn.ReadFromUDPAddrPort(a.in)
		if err == nil {
			a.tap.Received(trace.Reader, a.in[:n])
			d := parse(a.in[:n])
			d.from = from
			return d, nil
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return datagram{}, fmt.Errorf("%w: nothing listens at %v", link.ErrLost, a.address)
		}
	}
	return datagram{}, ctx.Err()
}

func parse(b []byte) datagram {
	b = bytes.TrimSpace(b)
	if bytes.HasPrefix(b, []byte(fieldOff)) {
		return datagram{err: errFieldOff}
	}
	space := bytes.IndexAny(b, " \t")
	if space < 0 {
		return datagram{err: dep.ErrDamaged}
	}
	var d datagram
	for rate, tag := range tags {
		if string(b[:space]) == tag {
			d.rate = rate
		}
	}
	frame, err := hex.AppendDecode(nil, bytes.TrimSpace(b[space:]))
	if err != nil {
		d.err = dep.ErrDamaged
		return d
	}
	d.frame = frame
	return d
}

// The frames of discovery at 106. Each cascade level adds 2 to selectCode.
const (
	sensReq    = 0x26
	allReq     = 0x52
	selectCode = 0x93
	sddReq     = 0x20
	selReq     = 0x70
)

func bcc(id []byte) (sum byte) {
	for _, b := range id {
		sum ^= b
	}
	return sum
}
