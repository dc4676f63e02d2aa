package board

import (
	"errors"
	"slices"
	"time"
)

// packetSize is the most bytes that reach the host at once.
const packetSize = 62

var (
	errGone    = errors.New("input/output error")
	errInUse   = errors.New("the port is in use")
	errRefused = errors.New("the adapter does not have that speed")
)

// A burst is bytes that one end sent without a pause.
type burst struct {
	data  []byte
	speed int
	end   time.Time // when the last of them arrives
}

// lineTime counts a start bit and a stop bit for each byte.
func lineTime(bytes, speed int) time.Duration {
	return time.Duration(bytes) * 10 * time.Second / time.Duration(speed)
}

// A wire is one direction of the line.
type wire struct {
	bursts []burst
	free   time.Time // when the last burst ends
}

// put queues a burst, and returns when it ends.
func (w *wire) put(data []byte, speed int) time.Time {
	if now := time.Now(); w.free.Before(now) {
		w.free = now
	}
	w.free = w.free.Add(lineTime(len(data), speed))
	w.bursts = append(w.bursts, burst{data, speed, w.free})
	return w.free
}

// A Port is the host's end of the line, at 115200 baud at first. The board's lock covers it.
type Port struct {
	board           *Board
	speed           int
	toBoard, toHost wire
	firstWrite      time.Time
	changed         chan struct{}
	// pty returns the speed of the pty that this port serves, if any. A pty does not tell when bytes
	// were written or at what speed, and a flush can lose the last of them. So the board is then never
	// deaf after an ACK, and takes bytes at the speed that it was told as that ACK.
	pty func() int
}

// Open gives a host the port.
func (b *Board) Open() (*Port, error) { return b.open(nil) }

func (b *Board) open(pty func() int) (*Port, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.unplugged:
		return nil, errGone
	case b.port != nil:
		return nil, errInUse
	}
	b.port = &Port{board: b, speed: resetSpeed, changed: make(chan struct{}, 1), pty: pty}
	return b.port, nil
}

func (b *Board) detach() {
	if b.port != nil {
		close(b.port.changed)
		b.port = nil
	}
}

// use runs under the lock, unless the port is closed or unplugged.
func (p *Port) use(do func(b *Board)) error {
	p.board.mu.Lock()
	defer p.board.mu.Unlock()
	if p.board.port != p {
		return errGone
	}
	if p.pty != nil {
		p.speed = max(p.pty(), 50)
	}
	do(p.board)
	return nil
}

// Close loses whatever is still on the line.
func (p *Port) Close() error {
	_ = p.use((*Board).detach)
	return nil
}

// SetSpeed turns into noise the bytes that have not left yet, as a USB adapter cannot tell when they have.
func (p *Port) SetSpeed(baud int) error {
	var refusal error
	err := p.use(func(b *Board) {
		if above(baud, b.troubles.RefusedAbove) {
			refusal = errRefused
			return
		}
		p.speed = baud
		for i := range p.toBoard.bursts {
			p.toBoard.bursts[i].data = b.noise(len(p.toBoard.bursts[i].data))
		}
	})
	return errors.Join(err, refusal)
}

// Send returns at once, and the bytes then take their time.
func (p *Port) Send(data []byte) error {
	return p.use(func(b *Board) {
		if p.firstWrite.IsZero() {
			p.firstWrite = time.Now()
		}
		end := p.toBoard.put(b.carry(true, data, p.speed), p.speed)
		time.AfterFunc(time.Until(end), func() { _ = p.use(p.deliver) })
	})
}

// deliver gives the board all that has arrived.
func (p *Port) deliver(b *Board) {
	w := &p.toBoard
	for len(w.bursts) > 0 && !time.Now().Before(w.bursts[0].end) {
		in := w.bursts[0]
		w.bursts = w.bursts[1:]
		if b.troubles.Chatter {
			b.send(b.noise(len(in.data)))
			continue
		}
		if p.pty != nil && in.speed == b.nextSpeed {
			b.speed, b.nextSpeed = b.nextSpeed, 0
		}
		for i, c := range in.data {
			if in.speed != b.speed {
				c = b.noise(1)[0]
			}
			bytesAfter := len(in.data) - 1 - i
			b.hear(c, in.end.Add(-lineTime(bytesAfter, in.speed)))
		}
	}
}

// send puts the board's bytes on the line.
func (b *Board) send(data []byte) {
	if p := b.port; p != nil {
		for packet := range slices.Chunk(b.carry(false, data, b.speed), packetSize) {
			p.toHost.put(packet, b.speed)
		}
		select {
		case p.changed <- struct{}{}:
		default:
		}
	}
}

// Receive returns no bytes if none came within wait.
func (p *Port) Receive(wait time.Duration) (data []byte, err error) {
	deadline := time.Now().Add(wait)
	for {
		pause := time.Until(deadline)
		err = p.use(func(b *Board) {
			if len(p.toHost.bursts) == 0 {
				return
			}
			in := p.toHost.bursts[0]
			arrives := time.Until(in.end) + b.troubles.Latency
			heldBack := time.Until(p.firstWrite) + b.troubles.FirstDelay
			if due := max(arrives, heldBack); due > 0 {
				pause = min(pause, due)
				return
			}
			p.toHost.bursts = p.toHost.bursts[1:]
			data = in.data
			if in.speed != p.speed {
				data = b.noise(len(data))
			}
		})
		if err != nil || data != nil || pause <= 0 {
			return data, err
		}
		select {
		case <-p.changed:
		case <-time.After(pause):
		}
	}
}

func above(speed, limit int) bool { return limit != 0 && speed > limit }

// carry returns what the line's troubles leave of a write.
func (b *Board) carry(fromHost bool, data []byte, speed int) []byte {
	t := b.troubles
	hostHearsNothing := !fromHost && above(speed, t.OneWayAbove)
	if t.Silent || above(speed, t.DeadAbove) || hostHearsNothing {
		return nil
	}
	data = slices.Clone(data)
	for i := range data {
		if above(speed, t.NoisyAbove) && b.random.IntN(100) == 0 {
			data[i] ^= 1 << b.random.IntN(8)
		}
	}
	if t.Spoil != nil {
		return t.Spoil(fromHost, data)
	}
	return data
}

func (b *Board) noise(size int) []byte {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(b.random.Uint32())
	}
	return data
}
