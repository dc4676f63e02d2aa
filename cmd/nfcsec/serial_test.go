package main

import (
	"testing"
	"time"

	"nfcsec/internal/reader/serial"
	"nfcsec/internal/sim"
	"nfcsec/internal/sim/board"
)

// wire gives a machine a board on the port COM3, and no other port.
func (m *machine) wire(troubles board.Troubles) *board.Board {
	b := board.New(m.field, troubles)
	m.ports = func(name string) (serial.Port, error) {
		if name != "COM3" {
			return nil, serial.ErrNoPort
		}
		port, err := b.Open()
		if err != nil {
			return nil, serial.ErrNoPort
		}
		return port, nil
	}
	return b
}

func TestSerialBoardTakesEveryRoleAndRoute(t *testing.T) {
	for _, flags := range [][2]string{
		{"", ""}, {"--route firmware", "--route firmware"}, {"--route apdu", ""}, {"", "--route apdu"}, {"--role auto --timeout 0", "--role auto --timeout 0"}, {"--baud 115200", ""},
	} {
		twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
			withFile(t, 3000)
			boards := []*board.Board{here.wire(board.Troubles{}), there.wire(board.Troubles{LeftAt: 460800})}
			receiver := there.start("recv --reader serial:COM3 --out in " + flags[1])
			here.start("send file --reader serial:COM3 " + flags[0]).ends(0)
			receiver.ends(0, "received in/file")
			for i, b := range boards {
				if speed, _ := b.State(); speed != 115200 {
					t.Errorf("%q: board %d is left at %d", flags, i, speed)
				}
			}
		})
	}
}

func TestSerialBoardHasAFixForEachTrouble(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		const activate = "activate --json --reader serial:COM3"
		here.wire(board.Troubles{Silent: true})
		here.start(activate).ends(3, `"serial_silent"`, "TX to RX", "mode switches")
		here.start("doctor --reader serial:COM3").ends(1, "fail  serial", "mode switches")
		here.start("readers --reader serial:COM3").ends(0, "not usable", "mode switches")
		here.wire(board.Troubles{Chatter: true})
		here.start(activate).ends(3, `"serial_noise"`, "ground wire")
		here.wire(board.Troubles{DeadAbove: 115200, RefusedAbove: 115200})
		here.start(activate+" --baud 921600").ends(3, `"serial_speed"`, "--baud 115200")
		here.start("activate --json --reader serial:COM4").ends(3, `"serial_no_port"`, "check its name")
		here.start("activate --reader /dev/ttyUSB0").ends(2, "is written serial:PORT")
		for err, fix := range map[error]string{serial.ErrPermission: "dialout", serial.ErrBusy: "ModemManager"} {
			here.ports = func(string) (serial.Port, error) { return nil, err }
			here.start(activate+" --timeout 5s").ends(3, fix)
		}

		b := here.wire(board.Troubles{})
		here.start("doctor --reader serial:COM3").ends(0, "chip PN532 v1.6, 921600 baud", "the target by [raw firmware apdu]")
		waiting := here.start("recv --reader serial:COM3")
		time.Sleep(10 * time.Second)
		waiting.interrupt()
		waiting.ends(130)
		if speed, _ := b.State(); speed != 115200 {
			t.Errorf("after an interrupt it is left at %d", speed)
		}
		waiting = here.start("recv --reader serial:COM3 --json")
		time.Sleep(10 * time.Second)
		b.Unplug()
		waiting.ends(3, `"unplugged"`, "plug the adapter in again")

		b.Replug()
		withFile(t, 100_000)
		there.attach(sim.ACSCCID, "acr122u:slow=5ms")
		sender, receiver := there.start("send file"), here.start("recv --reader serial:COM3 --out in")
		time.Sleep(10 * time.Second)
		b.Unplug()
		time.Sleep(10 * time.Second)
		b.Replug()
		receiver.ends(0, "resumed at")
		sender.ends(0)
	})
}
