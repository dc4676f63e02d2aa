package link

import "time"

const (
	// timePerPart is how far each part of a chain moves the deadline. A long PDU may thus take
	// longer than the timeout, but a peer that sends its parts slowly still runs out of time.
	timePerPart = 250 * time.Millisecond
	// noTimeout stands in for a timeout of zero.
	noTimeout = 100 * 365 * 24 * time.Hour
)

// A deadline is the time by which one PDU must have passed.
type deadline struct {
	timeout time.Duration
	at      time.Time
}

func newDeadline(timeout time.Duration) *deadline {
	if timeout == 0 {
		timeout = noTimeout
	}
	return &deadline{timeout: timeout, at: time.Now().Add(timeout)}
}

func (d *deadline) left() time.Duration { return time.Until(d.at) }

// extend adds the time for one part, but never leaves more than the timeout.
func (d *deadline) extend() {
	left := min(d.left()+timePerPart, d.timeout)
	d.at = time.Now().Add(left)
}
