package udp

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
)

const (
	listenWait = time.Minute
	// abandonedAfter is how long a link must be quiet before another Initiator's discovery ends it.
	// A process that is killed sends no RFOFF.
	abandonedAfter = 500 * time.Millisecond
)

// Target makes one attempt at a link. The port stays bound between attempts.
func (a *Air) Target(ctx context.Context, opts link.Options) (*link.Conn, error) {
	if a.conn == nil {
		var err error
		a.conn, err = net.ListenUDP("udp", a.address)
		alternatesRoles := !opts.ListenUntil.IsZero()
		if err != nil && alternatesRoles {
			return nil, link.ErrNobody // the peer has the address, and this end will poll it next
		}
		if err != nil {
			return nil, fmt.Errorf("%w: %w", ErrSocket, err)
		}
	}
	return dep.Accept(ctx, &listener{Air: a, until: opts.ListenUntil}, waitingTime, opts)
}

type listener struct {
	*Air
	peer      netip.AddrPort
	lastHeard time.Time
	until     time.Time // when Listen gives up, if ever
}

func (l *listener) Listen(ctx context.Context, nfcid2 [8]byte, limit link.Rate) ([]byte, link.Rate, error) {
	for {
		d, err := l.take(ctx, l.until)
		if errors.Is(err, dep.ErrTimeout) {
			return nil, 0, link.ErrNobody
		}
		if err != nil {
			return nil, 0, err
		}
		if d.rate == 0 || d.rate > limit {
			continue
		}
		l.rate = d.rate
		if answer := discoveryAnswer(d, nfcid2); answer != nil {
			l.write(answer, d.from)
			continue
		}
		body, err := dep.Unwrap(d.frame, d.rate)
		if err == nil && dep.IsATRReq(body) {
			l.peer = d.from
			l.lastHeard = time.Now()
			return body, d.rate, nil
		}
	}
}

// take returns the datagram that ended the last link, if one did, or else the next.
func (l *listener) take(ctx context.Context, until time.Time) (datagram, error) {
	if d := l.unanswered; d != nil {
		l.unanswered = nil
		return *d, nil
	}
	return l.read(ctx, cmp.Or(until, time.Now().Add(listenWait)))
}

// discoveryAnswer returns nil for a frame that is not part of discovery.
func discoveryAnswer(d datagram, nfcid2 [8]byte) []byte {
	if d.rate == link.Rate106 {
		return answerNFCA(d.frame, nfcid2)
	}
	body, _ := dep.Unwrap(d.frame, d.rate)
	if !dep.IsPollF(body) {
		return nil
	}
	answer := slices.Concat([]byte{0x01}, nfcid2[:], make([]byte, 8))
	if body[3] == 1 { // the request code asks for the system code
		answer = append(answer, 0xff, 0xff)
	}
	return dep.Wrap(answer, d.rate)
}

// answerNFCA takes the last three bytes of NFCID2 as a random NFCID1.
func answerNFCA(frame []byte, nfcid2 [8]byte) []byte {
	id := append([]byte{0x08}, nfcid2[5:]...)
	id = append(id, bcc(id))
	is := func(want ...byte) bool { return bytes.Equal(frame, want) }
	switch {
	case is(sensReq), is(allReq):
		return []byte{0x01, 0x01} // SENS_RES
	case is(selectCode, sddReq):
		return id
	case is(append([]byte{selectCode, selReq}, id...)...):
		return []byte{0x40} // SEL_RES, which offers NFC-DEP
	}
	return nil
}

func (l *listener) Answer(_ context.Context, body []byte, next link.Rate) error {
	l.write(dep.Wrap(body, l.rate), l.peer)
	l.rate = cmp.Or(next, l.rate)
	return nil
}

func (l *listener) Hear(ctx context.Context) ([]byte, error) {
	for {
		d, err := l.take(ctx, time.Time{})
		if err != nil {
			return nil, err
		}
		fromPeer := d.from == l.peer
		mayEndLink := fromPeer || time.Since(l.lastHeard) > abandonedAfter
		switch {
		case mayEndLink && d.rate != 0 && isPoll(d):
			l.unanswered = &d
			return nil, fmt.Errorf("%w: discovery began again", link.ErrLost)
		case fromPeer && d.err != nil:
			return nil, d.err
		case fromPeer && d.rate == l.rate:
			l.lastHeard = time.Now()
			return dep.Unwrap(d.frame, l.rate)
		}
	}
}

// isPoll reports whether a frame is the first of a discovery.
func isPoll(d datagram) bool {
	if d.rate == link.Rate106 {
		return len(d.frame) == 1 && (d.frame[0] == sensReq || d.frame[0] == allReq)
	}
	return len(d.frame) > 0 && dep.IsPollF(d.frame[1:])
}
