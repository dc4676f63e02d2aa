package link

import "fmt"

// A chain of nearly empty parts would take for ever to reach MaxPDU, so such parts have a limit too.
const (
	shortPartSize = 16
	maxShortParts = 1024
)

// cutPart takes the next part, of at most size bytes, off a PDU.
func cutPart(pdu []byte, size int) (p Part, rest []byte) {
	n := min(len(pdu), size)
	rest = pdu[n:]
	return Part{Data: pdu[:n], More: len(rest) > 0, Left: len(rest)}, rest
}

// A chain gathers the parts of one PDU.
type chain struct {
	pdu        []byte
	shortParts int
}

// add appends a part. It fails with ErrTooLong if that passes a limit.
func (c *chain) add(p Part) error {
	if p.More && len(p.Data) < shortPartSize {
		c.shortParts++
	}
	if c.shortParts > maxShortParts {
		return fmt.Errorf("%w, or its chain never ends", ErrTooLong)
	}
	if len(c.pdu)+len(p.Data) > MaxPDU {
		return ErrTooLong
	}
	c.pdu = append(c.pdu, p.Data...)
	return nil
}
