//go:build linux

package sim

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/creack/pty"

	"nfcsec/internal/testenv"
)

func hsuFrame(data []byte) []byte {
	var sum byte
	for _, b := range data {
		sum += b
	}
	return append(append([]byte{0, 0, 0xff, byte(len(data)), -byte(len(data))}, data...), -sum, 0)
}

// serveUART is the chip's serial interface.
func serveUART(t *testing.T, chip *Chip, line io.ReadWriter, listening func()) {
	in := bufio.NewReader(line)
	for {
		var size [2]byte
		if _, err := in.ReadBytes(0xff); err != nil {
			return
		}
		if _, err := io.ReadFull(in, size[:]); err != nil || size[0] == 0 { // the host's ACK
			continue
		}
		command := make([]byte, int(size[0])+1)
		if _, err := io.ReadFull(in, command); err != nil {
			return
		}
		_, _ = line.Write([]byte{0, 0, 0xff, 0, 0xff, 0})
		if command = command[:size[0]]; command[1] == 0x8c {
			listening()
		}
		reply, outcome := chip.Command(t.Context(), command)
		if outcome != Answered {
			t.Errorf("the model does not answer libnfc's % x", command)
			reply = []byte{0x7f}
		}
		_, _ = line.Write(hsuFrame(reply))
	}
}

func TestLibnfcDrivesTheModel(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	field, listening := NewField(), make(chan struct{}, 10)
	start := func(program string) (*exec.Cmd, *bytes.Buffer) {
		cmd, output := exec.CommandContext(ctx, testenv.Need(t, program)), new(bytes.Buffer)
		line, device, err := pty.Open()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { device.Close(); line.Close() })
		go serveUART(t, NewChip(field), line, func() { listening <- struct{}{} })
		cmd.Env = append(os.Environ(), "LIBNFC_AUTO_SCAN=false", "LIBNFC_DEVICE=pn532_uart:"+device.Name())
		cmd.Stdout, cmd.Stderr = output, output
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		return cmd, output
	}
	target, targetSaid := start("nfc-dep-target")
	select {
	case <-listening:
	case <-time.After(20 * time.Second):
	}
	initiator, initiatorSaid := start("nfc-dep-initiator")
	if err := initiator.Wait(); err != nil || !strings.Contains(initiatorSaid.String(), "Received: Hello Mars!") {
		t.Errorf("nfc-dep-initiator: %v\n%s", err, initiatorSaid)
		cancel()
	}
	if err := target.Wait(); err != nil || !strings.Contains(targetSaid.String(), "Received: Hello World!") {
		t.Errorf("nfc-dep-target: %v\n%s", err, targetSaid)
	}
}
