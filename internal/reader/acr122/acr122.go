// Package acr122 reaches the PN532 inside an ACR122U or a Touchatag.
//
// The reader cannot abort a command, passes at most 255 bytes in one, and polls for tags by
// itself unless told not to.
package acr122

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/reader/pn532"
)

const (
	maxCommand      = 255
	maxFirmwareName = 16
	// onePacket is the longest command that fits one USB packet, after the CCID header.
	onePacket = 64 - 10
	// settingTries is how often a setting is sent while the reader does not acknowledge it.
	settingTries = 3
)

// The reader's own commands are APDUs of class FF with this instruction. P1 selects the function.
const (
	insDirect     = 0x00
	signal        = 0x40
	setTimeout    = 0x41
	getFirmware   = 0x48
	getParameters = 0x50
	setParameters = 0x51
)

const (
	pollingOn        = 0x80 // a bit of the operating parameter
	factoryParameter = 0xff
	fiveSeconds      = 0x01 // a value of setTimeout
)

// The first bytes of status words.
const (
	swMoreData = 0x61
	swFailed   = 0x63
	swOK       = 0x90
)

var statusOK = []byte{swOK, 0x00}

var (
	// ErrLagging means that the reader is out of step, and that only a replug cures that.
	ErrLagging = errors.New("the reader answers each command with the reply to the one before")
	// ErrListening means that the reader cannot be restored, as nothing but a peer ends its wait.
	ErrListening = errors.New("it is still listening, and this model cannot be told to stop")
)

// beginsLink is the chip's SetParameters, which every route sends once for each attempt.
var beginsLink = []byte{0xd4, 0x12}

func pseudoAPDU(p1, p2 byte) []byte { return []byte{0xff, insDirect, p1, p2, 0} }

// Query asks a reader for its firmware, and changes nothing.
func Query() []byte { return pseudoAPDU(getFirmware, 0) }

// Recognise returns the firmware, such as "ACR122U207", if the reply to Query is from this family.
func Recognise(reply []byte) (firmware string, ok bool) {
	name := bytes.TrimSuffix(reply, statusOK)
	if len(name) > maxFirmwareName {
		return "", false
	}
	return string(name), bytes.HasPrefix(name, []byte("ACR122U"))
}

// Reader is a pn532.Bus.
type Reader struct {
	port  *pcsc.Port
	saved byte // the operating parameter to restore
	// unbounded is set if the reader refused a limit on its chip, so that listening blocks until a peer comes.
	unbounded bool
	// attempts counts the links that were begun since Claim.
	attempts int
}

func New(port *pcsc.Port) *Reader { return &Reader{port: port} }

// parameter reads the operating parameter. The shape of the reply varies with the firmware, and
// 90 00 may be a mere status.
func (r *Reader) parameter(ctx context.Context) (value byte, certain bool, err error) {
	reply, err := r.port.Query(ctx, pseudoAPDU(getParameters, 0))
	switch {
	case len(reply) == 2 && reply[0] == swOK:
		return reply[1], reply[1] != 0, nil
	case len(reply) == 1 && reply[0] != swOK && reply[0] != swFailed: // firmware 215; those two may be a status cut short
		return reply[0], true, nil
	case len(reply) == 3 && bytes.HasSuffix(reply, statusOK):
		return reply[0], true, nil
	}
	return 0, false, err
}

// PollingOff reports whether the reader says that it has stopped looking for tags.
func (r *Reader) PollingOff(ctx context.Context) bool {
	value, certain, _ := r.parameter(ctx)
	return certain && value&pollingOn == 0
}

// Claim stops the reader's own polling, and makes it give up on the chip after 5 s so that no
// call blocks for longer. Restore must follow, whatever Claim returns.
func (r *Reader) Claim(ctx context.Context) error {
	r.attempts = 0
	r.saved = factoryParameter
	value, certain, err := r.parameter(ctx)
	if err != nil {
		return err
	}
	if certain {
		r.saved = value
	}
	if err := r.setParameter(ctx, r.saved&^pollingOn); err != nil {
		return err
	}
	bounded, err := r.set(ctx, setTimeout, fiveSeconds)
	r.unbounded = !bounded
	return err
}

// keepPollingOff comes before each chip command. The reader's own polling breaks a link, and it
// can come back at any time: with a card that pcscd powers off, or through another program. So each
// attempt at a link after the first stops it again.
func (r *Reader) keepPollingOff(ctx context.Context, command []byte) {
	if !bytes.HasPrefix(command, beginsLink) {
		return
	}
	r.attempts++
	if r.attempts > 1 {
		_, _ = r.port.Query(ctx, pseudoAPDU(setParameters, r.saved&^pollingOn)) // a failure shows in the command
	}
}

// OutOfSequence reports whether a hang looks like that of older firmware under libccid: a command
// that takes two USB packets is answered with the sequence number before, and libccid waits on.
func OutOfSequence(hang *pcsc.ReaderError) bool { return hang.LibCCID && hang.Size > onePacket }

// EndsListening reports whether the reader, once claimed, gives up a listen that nobody answers.
func (r *Reader) EndsListening() bool { return !r.unbounded }

// Restore sets the polling to what Claim found.
func (r *Reader) Restore(ctx context.Context) error { return r.setParameter(ctx, r.saved) }

// Reset gives the polling its factory setting.
func (r *Reader) Reset(ctx context.Context) error { return r.setParameter(ctx, factoryParameter) }

// setParameter succeeds even without an acknowledgement, as some firmware never gives one.
func (r *Reader) setParameter(ctx context.Context, value byte) error {
	_, err := r.set(ctx, setParameters, value)
	return err
}

// set sends a setting, and repeats it while it is not acknowledged.
func (r *Reader) set(ctx context.Context, function, value byte) (acknowledged bool, err error) {
	for range settingTries {
		reply, err := r.port.Query(ctx, pseudoAPDU(function, value))
		if err != nil {
			return false, err
		}
		hasStatusOK := len(reply) >= 2 && reply[len(reply)-2] == swOK
		echoesValue := function == setParameters && bytes.Equal(reply, []byte{value}) // firmware 215
		if hasStatusOK || echoesValue {
			return true, nil
		}
	}
	return false, nil
}

// CheckInStep fails with ErrLagging if replies stay one command late. A repeated command cannot
// show that, so it asks the chip and the reader for their versions in turn.
func (r *Reader) CheckInStep(ctx context.Context) error {
	for range 2 {
		_, _ = r.Command(ctx, []byte{0xd4, 0x02})
		reply, err := r.port.Query(ctx, Query())
		if err != nil {
			return err
		}
		fromChip := bytes.HasPrefix(reply, []byte{0xd5, 0x03}) || bytes.HasPrefix(reply, []byte{swMoreData})
		if !fromChip {
			return nil
		}
	}
	return ErrLagging
}

// failures explains the second byte of a status that begins with swFailed.
var failures = map[byte]string{
	0x00: "the chip was silent or the operation failed",
	0x27: "the chip's checksum was wrong",
	0x7f: "the chip rejected the command",
}

// Command implements pn532.Bus.
func (r *Reader) Command(ctx context.Context, command []byte) ([]byte, error) {
	if len(command) > maxCommand {
		return nil, errors.New("a command of more than 255 bytes does not fit an ACR122U")
	}
	r.keepPollingOff(ctx, command)
	send := r.port.Send
	if r.unbounded && pn532.WaitsForPeer(command) {
		send = r.port.Await
	}
	reply, err := send(ctx, append([]byte{0xff, insDirect, 0, 0, byte(len(command))}, command...))
	if len(reply) == 2 && reply[0] == swMoreData { // under T=0 the reply is fetched separately
		getResponse := []byte{0xff, 0xc0, 0, 0, reply[1]}
		reply, err = r.port.Send(ctx, getResponse)
	}
	if errors.Is(err, pcsc.ErrNotTransacted) {
		return nil, fmt.Errorf("%w: %v", pn532.ErrGarbled, err) //nolint:errorlint // the next command may work
	}
	if err != nil {
		return nil, err
	}
	return chipReply(reply)
}

// chipReply takes the chip's reply out of the reader's.
func chipReply(reply []byte) ([]byte, error) {
	data, succeeded := bytes.CutSuffix(reply, statusOK)
	failed := len(reply) == 2 && reply[0] == swFailed
	switch {
	case len(data) == 0:
		return nil, pn532.ErrNoReply
	case succeeded:
		return data, nil
	case failed && reply[1] == 0:
		return nil, fmt.Errorf("%w: %s (6300)", pn532.ErrNoReply, failures[0])
	case failed && failures[reply[1]] != "":
		return nil, fmt.Errorf("%w: %s (%X)", pn532.ErrGarbled, failures[reply[1]], reply)
	}
	return nil, fmt.Errorf("%w: its %d bytes do not end in 9000", pn532.ErrGarbled, len(reply))
}
