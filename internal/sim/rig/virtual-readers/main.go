// Command virtual-readers runs a command against a private pcscd with simulated readers.
// scripts/virtual-readers builds and starts it.
package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"nfcsec/internal/sim"
	"nfcsec/internal/sim/board"
	"nfcsec/internal/sim/ccid"
	"nfcsec/internal/sim/passport"
	"nfcsec/internal/sim/rig"
)

// As env(1) and timeout(1) do.
const (
	exitRig      = 125
	exitNotFound = 127
)

const usage = `usage: scripts/virtual-readers [OPTION...] COMMAND [ARG...]

Starts a private pcscd with simulated readers that touch, runs COMMAND against it, cleans up,
and exits with COMMAND's status. If nfcsec is not on PATH, COMMAND gets one built from this tree.

  scripts/virtual-readers nfcsec readers
  scripts/virtual-readers sh -c 'nfcsec recv --reader 1 --out inbox & nfcsec send --reader 0 README.md; wait'
  scripts/virtual-readers --usb --driver libccid sh -c 'virtual-usb unplug 0; nfcsec readers'

` + controlUsage + "\n"

func main() {
	name, do := filepath.Base(os.Args[0]), run
	if name == controlName {
		do = control
	}
	status, err := do(os.Args[1:])
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", name, err)
	}
	os.Exit(status)
}

func run(args []string) (int, error) {
	scratch := os.Getenv("VIRTUAL_READERS_SCRATCH") // made by the script, which has exec'd this program
	if scratch != "" {
		defer os.RemoveAll(scratch)
		os.Unsetenv("VIRTUAL_READERS_SCRATCH")
	}
	flags := flag.NewFlagSet("virtual-readers", flag.ContinueOnError)
	models := flags.String("readers", "acr122u,acr122u", "the `models`, each MODEL[:QUIRK]...\nmodels: "+sim.Models+", and "+serialModel+", a serial board whose --reader is in $SERIAL_READER_N, N being its place from 0\nquirks: "+sim.QuirkNames)
	driverName := flags.String("driver", "acsccid", "the `driver`: acsccid, libccid, or libccid-locked, which refuses escapes")
	usb := flags.Bool("usb", false, "run the system's own driver over a simulated USB, in place of an imitation of the driver")
	withPassport := flags.Bool("passport", false, "lay a passport on reader 0; $PASSPORT_MRZ and $PASSPORT_SECRET name the files with its MRZ and its AES secret")
	flags.Usage = func() {
		fmt.Fprint(flags.Output(), usage)
		flags.PrintDefaults()
	}
	if err := flags.Parse(args); errors.Is(err, flag.ErrHelp) {
		return 0, nil
	} else if err != nil {
		return exitRig, nil // package flag has printed it
	}
	driver, known := sim.Drivers[*driverName]
	if flags.NArg() == 0 || !known {
		flags.Usage()
		return exitRig, nil
	}
	field := sim.NewField()
	var slots []sim.Slot
	var devices []*ccid.Device
	var places []int
	boards := map[int]*board.Board{}
	for i, model := range strings.Split(*models, ",") {
		if name, quirks, _ := strings.Cut(model, ":"); name == serialModel {
			b, err := newBoard(field, quirks)
			if err != nil {
				return exitRig, err
			}
			boards[i] = b
			continue
		}
		d, err := ccid.New(field, model)
		if err != nil {
			return exitRig, err
		}
		if *withPassport && len(slots) == 0 {
			d.Place(passport.New())
		}
		slots = append(slots, d.Reader)
		devices = append(devices, d)
		places = append(places, i)
	}

	signals := catchSignals()
	command := flags.Args()
	var r *rig.Rig
	var env []string
	if *usb {
		u, err := startUSB(driver, devices)
		if err != nil {
			return exitRig, err
		}
		defer u.Close()
		if env, err = serveControl(u, places); err != nil {
			return exitRig, err
		}
		r = u.Rig
		command = u.Inside(command...)
	} else {
		var err error
		if r, err = rig.Start(driver, slots...); err != nil {
			return exitRig, err
		}
		defer r.Close()
	}
	for i, b := range boards {
		path := filepath.Join(r.Dir(), fmt.Sprint("tty", i))
		unplug, err := b.Plug(path)
		if err != nil {
			return exitRig, err
		}
		defer unplug()
		env = append(env, fmt.Sprintf("SERIAL_READER_%d=serial:%s", i, path))
	}
	if *withPassport {
		mrz, secret := filepath.Join(r.Dir(), "passport.mrz"), filepath.Join(r.Dir(), "passport.secret")
		if err := cmp.Or(os.WriteFile(mrz, []byte(passport.MRZ), 0o600), os.WriteFile(secret, []byte(passport.Secret), 0o600)); err != nil {
			return exitRig, err
		}
		env = append(env, "PASSPORT_MRZ="+mrz, "PASSPORT_SECRET="+secret)
	}
	return execute(command, append(env, r.Env()), signals)
}

const serialModel = "pn532"

// newBoard takes the quirks that a bare chip can have: slow is the adapter's latency.
func newBoard(field *sim.Field, list string) (*board.Board, error) {
	quirks, err := sim.ParseQuirks(list)
	b := board.New(field, board.Troubles{Latency: quirks.Slow})
	b.Chip().SetQuirks(quirks.ChipQuirks)
	return b, err
}

func startUSB(driver sim.Driver, devices []*ccid.Device) (*rig.USB, error) {
	u, err := rig.StartUSB(driver, devices...)
	if errors.Is(err, rig.ErrNotInstalled) {
		err = fmt.Errorf("%w; --usb needs it, and scripts/test installs it", err)
	}
	return u, err
}

// catchSignals keeps a signal from ending this program before it has cleaned up.
func catchSignals() <-chan os.Signal {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
	return signals
}

// execute runs a command with more variables, passes signals on to it, and returns its status as a shell would.
func execute(command, env []string, signals <-chan os.Signal) (int, error) {
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Stdin = os.Stdin
	cmd.Stdout = os.Stdout
	cmd.Stderr = os.Stderr
	cmd.Env = append(os.Environ(), env...)
	if err := cmd.Start(); err != nil {
		return exitNotFound, err
	}
	go func() {
		for s := range signals {
			_ = cmd.Process.Signal(s)
		}
	}()
	_ = cmd.Wait()
	if status := cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signaled() {
		return 128 + int(status.Signal()), nil
	}
	return cmd.ProcessState.ExitCode(), nil
}
