package pn532

import (
	"cmp"
	"context"
	"fmt"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
)

const (
	statusNAD   = 0x80
	statusMore  = 0x40
	statusError = 0x3f
)

// Status is an error that the chip reports. It unwraps to what it means for a link.
type Status byte //nolint:errname // named as in the chip's manual

var statuses = map[Status]struct {
	meaning string
	effect  error
}{
	0x01: {"timeout", dep.ErrTimeout},
	0x02: {"CRC error", dep.ErrDamaged},
	0x03: {"parity error", dep.ErrDamaged},
	0x04: {"anticollision error", dep.ErrDamaged},
	0x05: {"framing error", dep.ErrDamaged},
	0x06: {"collision", dep.ErrDamaged},
	0x07: {"buffer too small", dep.ErrDamaged},
	0x09: {"RF buffer overflow", dep.ErrDamaged},
	0x0a: {"the peer's field is off", link.ErrLost},
	0x0b: {"RF protocol error", dep.ErrDamaged},
	0x0d: {"overheating", ErrFailing},
	0x0e: {"internal buffer overflow", dep.ErrDamaged},
	0x10: {"invalid parameter", link.ErrLost},
	0x12: {"unknown command from the Initiator", link.ErrLost},
	0x13: {"invalid length, PFB, DID or NAD", link.ErrLost},
	0x25: {"wrong DEP state", link.ErrLost},
	0x26: {"not allowed in this configuration", link.ErrLost},
	0x27: {"not allowed in this context", link.ErrLost},
	0x29: {"released by the Initiator", link.ErrLost},
	0x2c: {"NFCID3 mismatch", link.ErrLost},
	0x2d: {"over-current", ErrFailing},
	0x31: {"the peer's field went off", link.ErrLost},
}

func (s Status) Error() string {
	return fmt.Sprintf("%v: %s (chip status %02x)", s.Unwrap(), cmp.Or(statuses[s].meaning, "unknown cause"), byte(s))
}

func (s Status) Unwrap() error { return cmp.Or(statuses[s].effect, link.ErrLost) }

// radio runs a command whose reply begins with a status.
func (c *Chip) radio(ctx context.Context, code byte, args ...byte) (link.Part, error) {
	reply, err := c.command(ctx, code, args...)
	switch {
	case err != nil:
		return link.Part{}, err
	case len(reply) == 0:
		return link.Part{}, fmt.Errorf("%w: it has no status", ErrGarbled)
	case reply[0]&statusError != 0:
		return link.Part{}, Status(reply[0] & statusError)
	}
	status, data := reply[0], reply[1:]
	// A peer may address its blocks, as the chip's ATS and ATR allow. The address then comes first.
	hasNAD := status&statusNAD != 0 && (code == tgGetData || code == inDataExchange)
	if hasNAD && len(data) > 0 {
		data = data[1:]
	}
	return link.Part{Data: data, More: status&statusMore != 0}, nil
}

// glitchAs turns a glitch of the reader into the fault of the air that has the same remedy. Other
// errors pass unchanged.
func glitchAs(err, kind error) error {
	if isGlitch(err) {
		return fmt.Errorf("%w: %v", kind, err) //nolint:errorlint // callers must see only the new kind
	}
	return err
}
