package board

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"nfcsec/internal/sim"
	"nfcsec/internal/testenv"
)

// startLibnfc runs one of libnfc's programs on a new board. It returns a channel that is closed once
// the program listens as a Target.
func startLibnfc(t *testing.T, field *sim.Field, program string, args ...string) (*exec.Cmd, *bytes.Buffer, <-chan struct{}) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	cmd, output := exec.CommandContext(ctx, testenv.Need(t, program), args...), new(bytes.Buffer)
	path, listening := filepath.Join(t.TempDir(), "tty"), make(chan struct{})
	listens := sync.OnceFunc(func() { close(listening) })
	context.AfterFunc(ctx, listens)
	unplug, err := New(field, Troubles{Spoil: func(fromHost bool, data []byte) []byte {
		if fromHost && bytes.Contains(data, []byte{0xd4, 0x8c}) {
			listens()
		} else if !fromHost && bytes.Equal(data, framed(syntaxError)) {
			t.Errorf("the model rejects a command of %s", program)
		}
		return data
	}}).Plug(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(unplug)
	cmd.Env = append(os.Environ(), "LIBNFC_AUTO_SCAN=false", "LIBNFC_DEVICE=pn532_uart:"+path)
	cmd.Stdout, cmd.Stderr = output, output
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	return cmd, output, listening
}

func TestLibnfcDrivesTheModel(t *testing.T) {
	field := sim.NewField()
	target, targetSaid, listening := startLibnfc(t, field, "nfc-dep-target")
	<-listening
	initiator, initiatorSaid, _ := startLibnfc(t, field, "nfc-dep-initiator")
	if err := initiator.Wait(); err != nil || !strings.Contains(initiatorSaid.String(), "Received: Hello Mars!") {
		t.Errorf("nfc-dep-initiator: %v\n%s", err, initiatorSaid)
		_ = target.Process.Kill()
	}
	if err := target.Wait(); err != nil || !strings.Contains(targetSaid.String(), "Received: Hello World!") {
		t.Errorf("nfc-dep-target: %v\n%s", err, targetSaid)
	}
}
