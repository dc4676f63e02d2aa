// Package pn532 drives NXP's PN532: raw frames, firmware DEP and APDUs, in both roles.
package pn532

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/isodep"
	"nfcsec/internal/pause"
)

var (
	// ErrNoReply means that the reader gave up waiting for the chip.
	ErrNoReply = errors.New("the reader's chip did not answer")
	// ErrGarbled means that the reply to one command is unusable.
	ErrGarbled = errors.New("the reader's reply is unusable")
	// ErrFailing means that the chip's replies keep being missing or unusable.
	ErrFailing = errors.New("the reader keeps failing")
)

// A Bus carries a command, from D4 on, to the chip and returns its reply.
// It fails with ErrNoReply or ErrGarbled when a later command may yet work.
type Bus interface {
	Command(ctx context.Context, command []byte) ([]byte, error)
}

const (
	getFirmwareVersion    = 0x02
	readRegister          = 0x06
	writeRegister         = 0x08
	setParameters         = 0x12
	rfConfiguration       = 0x32
	inDataExchange        = 0x40
	inCommunicateThru     = 0x42
	inListPassiveTarget   = 0x4a
	inRelease             = 0x52
	inJumpForDEP          = 0x56
	tgGetData             = 0x86
	tgGetInitiatorCommand = 0x88
	tgInitAsTarget        = 0x8c
	tgSetData             = 0x8e
	tgResponseToInitiator = 0x90
	tgSetMetaData         = 0x94
)

// Items of rfConfiguration.
const (
	cfgField         = 0x01
	cfgTimeouts      = 0x02
	cfgRawRetries    = 0x04
	cfgSearchRetries = 0x05
)

// Values of cfgField.
const (
	switchOn  = 0x01
	switchOff = 0x02
)

const (
	// maxLR keeps a frame within what a reader passes in one command; 254 does not fit.
	maxLR = 192
	// maxFaults is how many unusable replies in a row mean that the reader needs a replug.
	maxFaults = 8
)

// Chip is one PN532. It serves one goroutine at a time.
type Chip struct {
	// CanAbort is set if the end of its context stops a command on the bus, and loses no reply.
	CanAbort bool

	bus    Bus
	card   *isodep.Card // of the last activation as one
	uid    keptUID
	faults int // the glitches since the last good reply
	// Glitches counts all replies that were missing or unusable.
	Glitches int
	// fieldOff is set while the field is known to be off.
	fieldOff bool
	// registersReset is set once the registers that only other programs set are clear.
	registersReset bool
}

func New(bus Bus) *Chip { return &Chip{bus: bus} }

// WaitsForPeer reports whether the chip holds a command, from D4 on, until a peer sends something.
func WaitsForPeer(command []byte) bool {
	if len(command) < 2 {
		return false
	}
	code := command[1]
	return code == tgInitAsTarget || code == tgGetInitiatorCommand || code == tgGetData
}

// command runs one command and returns the data of its reply.
func (c *Chip) command(ctx context.Context, code byte, args ...byte) ([]byte, error) {
	command := append([]byte{0xd4, code}, args...)
	reply, err := c.bus.Command(ctx, command)
	data, matches := bytes.CutPrefix(reply, []byte{0xd5, code + 1})
	switch {
	case err == nil && matches:
		c.faults = 0
		return data, nil
	case errors.Is(err, ErrNoReply) && WaitsForPeer(command):
		// No peer came. The pause keeps callers from spinning on a reader that gives up at once.
		if err := pause.For(ctx, 5*time.Millisecond); err != nil {
			return nil, err
		}
		return nil, err
	case err == nil:
		err = fmt.Errorf("%w: it belongs to another command than %02x", ErrGarbled, code)
	case !isGlitch(err):
		return nil, err
	}
	c.Glitches++
	c.faults++
	if c.faults >= maxFaults {
		return nil, fmt.Errorf("%w: %v", ErrFailing, err) //nolint:errorlint // no longer worth a retry
	}
	// A harmless command displaces whatever the chip still holds, which puts replies back in step.
	_, syncErr := c.bus.Command(ctx, []byte{0xd4, getFirmwareVersion})
	if syncErr != nil && !isGlitch(syncErr) {
		return nil, syncErr
	}
	return nil, err
}

// isGlitch reports whether one reply was missing or unusable, so that the next command may work.
func isGlitch(err error) bool { return errors.Is(err, ErrNoReply) || errors.Is(err, ErrGarbled) }

// retry repeats a command that is safe to repeat, until it returns size bytes.
func (c *Chip) retry(ctx context.Context, size int, code byte, args ...byte) ([]byte, error) {
	for range maxFaults {
		data, err := c.command(ctx, code, args...)
		if isGlitch(err) {
			continue
		}
		if err != nil {
			return nil, err
		}
		if len(data) == size {
			return data, nil
		}
	}
	return nil, fmt.Errorf("%w: no valid reply to command %02x", ErrFailing, code)
}

// set runs commands, each a code and its arguments, that return nothing.
func (c *Chip) set(ctx context.Context, commands ...[]byte) error {
	for _, command := range commands {
		if _, err := c.retry(ctx, 0, command[0], command[1:]...); err != nil {
			return err
		}
	}
	return nil
}

// Version names the chip and its firmware, such as "PN532 v1.4".
func (c *Chip) Version(ctx context.Context) (string, error) {
	v, err := c.retry(ctx, 4, getFirmwareVersion)
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("PN5%02x v%d.%d", v[0], v[1], v[2]), nil
}

// FieldOff switches the chip's own field off.
func (c *Chip) FieldOff(ctx context.Context) error {
	if c.fieldOff {
		return nil
	}
	err := c.set(ctx, []byte{rfConfiguration, cfgField, switchOff})
	c.fieldOff = err == nil
	return err
}
