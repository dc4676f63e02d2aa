package main

import (
	"bytes"
	"os"
	"testing"

	"nfcsec/internal/sim"
)

// The Target has finished its handshake when the Initiator finds the last tag wrong.
func TestActivateHandsNothingOverIfItsLastPDUIsRefused(t *testing.T) {
	t.Chdir(t.TempDir())
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		const depRes, vfyResNumber = "\xd5\x07", 2
		responses := 0
		there.reader.Inject(func(command []byte) sim.Fault {
			if bytes.Contains(command, []byte(depRes)) {
				responses++
				if responses == vfyResNumber {
					command[len(command)-1] ^= 1
				}
			}
			return sim.NoFault
		})
		target := there.start("activate --role target --secret-out key")
		here.start("activate").ends(5)
		target.ends(5)
		if _, err := os.Stat("key"); err == nil {
			t.Error("the Target saved a secret that its peer does not have")
		}
	})
}
