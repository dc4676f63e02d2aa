package udp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
	"nfcsec/internal/trace"
)

const (
	discoveryWait = 250 * time.Millisecond

	anticollisionBits = 0x1f // in the first byte of SENS_RES
	cascadeBit        = 0x04 // in SEL_RES: the NFCID1 goes on at the next level
)

// Initiator makes one attempt at a link.
func (a *Air) Initiator(ctx context.Context, opts link.Options) (*link.Conn, error) {
	opts.StartSlow = true
	return dep.Initiate(ctx, &poller{Air: a}, opts)
}

type poller struct {
	*Air
	heard bool // whether a Target has answered, and so should be told when the field goes off
}

// Poll uses a new socket, which late answers to earlier attempts cannot reach.
func (p *poller) Poll(ctx context.Context, rate link.Rate) (dep.Found, error) {
	p.Close()
	var err error
	p.conn, err = net.DialUDP("udp", nil, p.address)
	if err != nil {
		return dep.Found{}, fmt.Errorf("%w: %w", ErrSocket, err)
	}
	p.rate = rate
	p.heard = false
	if rate == link.Rate106 {
		return p.selectA(ctx)
	}
	res, err := p.discover(ctx, 18, dep.Wrap(dep.PollF(), rate)...)
	if err != nil {
		return dep.Found{}, err
	}
	return dep.Found{Rate: rate, NFCID2: [8]byte(res[2:])}, nil
}

func (p *poller) selectA(ctx context.Context) (dep.Found, error) {
	found := dep.Found{Rate: link.Rate106}
	res, err := p.discover(ctx, 2, sensReq)
	if err != nil {
		return found, err
	}
	found.SensRes = [2]byte(res)
	if res[0]&anticollisionBits == 0 {
		return found, nil // a Type 1 tag has no anticollision
	}
	for level := range byte(3) {
		code := selectCode + 2*level
		id, err := p.discover(ctx, 5, code, sddReq)
		if err != nil {
			return found, err
		}
		if bcc(id) != 0 {
			return found, link.ErrNobody
		}
		res, err = p.discover(ctx, 1, append([]byte{code, selReq}, id...)...)
		if err != nil {
			return found, err
		}
		found.SelRes = res[0]
		if found.SelRes&cascadeBit == 0 {
			return found, nil
		}
	}
	return found, link.ErrNobody
}

// discover sends a frame and waits for an answer of the given size.
func (p *poller) discover(ctx context.Context, size int, frame ...byte) ([]byte, error) {
	p.write(frame, netip.AddrPort{})
	deadline := time.Now().Add(discoveryWait)
	for {
		res, err := p.next(ctx, deadline)
		if errors.Is(err, dep.ErrTimeout) || errors.Is(err, dep.ErrDamaged) || errors.Is(err, link.ErrLost) {
			return nil, link.ErrNobody
		}
		if err != nil || len(res) == size {
			return res, err
		}
	}
}

// next returns the next frame at the current rate.
func (p *poller) next(ctx context.Context, deadline time.Time) ([]byte, error) {
	for {
		d, err := p.read(ctx, deadline)
		if err != nil {
			return nil, err
		}
		if d.err != nil || d.rate == p.rate {
			p.heard = true
			return d.frame, d.err
		}
	}
}

func (p *poller) Exchange(ctx context.Context, body []byte, wait time.Duration) ([]byte, error) {
	p.write(dep.Wrap(body, p.rate), netip.AddrPort{})
	return p.Linger(ctx, wait)
}

func (p *poller) Linger(ctx context.Context, wait time.Duration) ([]byte, error) {
	frame, err := p.next(ctx, time.Now().Add(wait))
	if err != nil {
		return nil, err
	}
	return dep.Unwrap(frame, p.rate)
}

func (p *poller) SetRate(_ context.Context, rate link.Rate) error {
	p.rate = rate
	return nil
}

func (p *poller) FieldOff(context.Context) error {
	if p.conn != nil && p.heard {
		p.tap.Sent(trace.Reader, []byte(fieldOff))
		_, _ = p.conn.Write([]byte(fieldOff))
	}
	return p.Close()
}
