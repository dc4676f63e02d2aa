package serial

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"nfcsec/internal/sim"
	"nfcsec/internal/sim/board"
)

func plug(t *testing.T, b *board.Board, path string) (unplug func()) {
	unplug, err := b.Plug(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(unplug)
	return unplug
}

func openPTY(t *testing.T, path string, baud int) *Bus {
	t.Helper()
	bus, err := Open(t.Context(), path, Options{Baud: baud})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { bus.Close() })
	return bus
}

func TestPTYsCarryALink(t *testing.T) {
	field := sim.NewField()
	boards := [2]*board.Board{board.New(field, board.Troubles{LeftAt: 460800}), board.New(field, board.Troubles{})}
	var buses [2]*Bus
	for i, baud := range []int{921600, 1288000} {
		path := filepath.Join(t.TempDir(), "tty")
		plug(t, boards[i], path)
		buses[i] = openPTY(t, path, baud)
		if speed, _ := boards[i].State(); speed != baud {
			t.Errorf("the chip is at %d baud", speed)
		}
	}
	ends, closeEnds := join(t, buses, initiators["raw"], targets["raw"], nil)
	mustCarry(t, ends, 0, 3000)
	mustCarry(t, ends, 1, 3000)
	closeEnds()
	mustRestore(t, buses[0], boards[0])
	mustRestore(t, buses[1], boards[1])
}

func TestPTYUnplugged(t *testing.T) {
	b, path := board.New(sim.NewField(), board.Troubles{}), filepath.Join(t.TempDir(), "tty")
	unplug := plug(t, b, path)
	bus := openPTY(t, path, 0)
	time.AfterFunc(50*time.Millisecond, unplug)
	if _, err := bus.Command(t.Context(), listen); !errors.Is(err, ErrUnplugged) {
		t.Error(err)
	}
	if _, err := Open(t.Context(), path, Options{}); !errors.Is(err, ErrNoPort) {
		t.Error(err)
	}
	unplug() // waits for the first call
	plug(t, b, path)
	mustEcho(t, openPTY(t, path, 0))
}

func TestOpenRefusesWhatIsNoSerialPort(t *testing.T) {
	dir := t.TempDir()
	file, pipe := filepath.Join(dir, "file"), filepath.Join(dir, "pipe")
	if err := errors.Join(os.WriteFile(file, nil, 0o600), unix.Mkfifo(pipe, 0o600)); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"", dir, file, pipe, filepath.Join(dir, "none"), filepath.Join(file, "below"), "nul\x00", os.DevNull} {
		if _, err := Open(t.Context(), name, Options{}); !errors.Is(err, ErrNoPort) {
			t.Errorf("%q: %v", name, err)
		}
	}
}

func TestOpenLeavesABusyPortAlone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "tty")
	plug(t, board.New(sim.NewField(), board.Troubles{}), path)
	mustBeBusy := func(holder string) {
		if _, err := Open(t.Context(), path, Options{}); !errors.Is(err, ErrBusy) {
			t.Fatalf("held by %s: %v", holder, err)
		}
	}

	first := openPTY(t, path, 921600)
	mustBeBusy("nfcsec")
	held := first.port.(*native).claim
	if err := held.confirm(921600); err != nil {
		t.Errorf("the second opening disturbed the first: %v", err)
	}
	if held.confirm(460800) == nil {
		t.Error("a speed that the port did not take goes unnoticed")
	}
	first.Close()

	fd, err := unix.Open(path, unix.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Close(fd)
	if err := unix.IoctlSetInt(fd, unix.TIOCEXCL, 0); err != nil {
		t.Fatal(err)
	}
	mustBeBusy("a terminal program")
}

func TestOpenWithoutPermission(t *testing.T) {
	path := filepath.Join(t.TempDir(), "tty")
	plug(t, board.New(sim.NewField(), board.Troubles{}), path)
	if err := os.Chmod(path, 0); err != nil {
		t.Fatal(err)
	}
	result := make(chan error)
	go func() {
		// Root has permission by its capabilities. This thread gives them up, and ends with the goroutine.
		runtime.LockOSThread()
		err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &new([2]unix.CapUserData)[0])
		if err == nil {
			_, err = Open(context.Background(), path, Options{})
		}
		result <- err
	}()
	if err := <-result; !errors.Is(err, ErrPermission) {
		t.Error(err)
	}
}

func TestMiniUARTKeepsItsSpeedUnlessAsked(t *testing.T) {
	folder := t.TempDir()
	link := filepath.Join(folder, "serial0")
	if err := errors.Join(os.WriteFile(filepath.Join(folder, "ttyS0"), nil, 0o600), os.Symlink("ttyS0", link)); err != nil {
		t.Fatal(err)
	}
	for asked, want := range map[int]int{0: DefaultSpeed, 460800: 460800} {
		b := board.New(sim.NewField(), board.Troubles{})
		bus, err := Open(t.Context(), link, Options{Baud: asked, OpenPort: func(string) (Port, error) { return b.Open() }})
		if err != nil {
			t.Fatal(err)
		}
		if bus.Baud() != want {
			t.Errorf("asked for %d, it runs at %d", asked, bus.Baud())
		}
		bus.Close()
	}
}
