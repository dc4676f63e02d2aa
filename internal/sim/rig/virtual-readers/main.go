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

`

func main() {
	status, err := run()
	if err != nil {
		fmt.Fprintln(os.Stderr, "virtual-readers:", err)
	}
	os.Exit(status)
}

func run() (int, error) {
	scratch := os.Getenv("VIRTUAL_READERS_SCRATCH") // made by the script, which has exec'd this program
	if scratch != "" {
		defer os.RemoveAll(scratch)
		os.Unsetenv("VIRTUAL_READERS_SCRATCH")
	}
	flags := flag.NewFlagSet("virtual-readers", flag.ContinueOnError)
	models := flags.String("readers", "acr122u,acr122u", "the `models`, from: "+sim.Models)
	driverName := flags.String("driver", "acsccid", "the `driver` to imitate: acsccid, libccid, or libccid-locked, which refuses escapes")
	withPassport := flags.Bool("passport", false, "lay a passport on reader 0; $PASSPORT_MRZ and $PASSPORT_SECRET name the files with its MRZ and its AES secret")
	flags.Usage = func() {
		fmt.Fprint(flags.Output(), usage)
		flags.PrintDefaults()
	}
	if err := flags.Parse(os.Args[1:]); errors.Is(err, flag.ErrHelp) {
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
	for _, model := range strings.Split(*models, ",") {
		r, err := sim.NewReader(field, model)
		if err != nil {
			return exitRig, err
		}
		if *withPassport && len(slots) == 0 {
			r.Place(passport.New())
		}
		slots = append(slots, r)
	}

	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
	r, err := rig.Start(driver, slots...)
	if err != nil {
		return exitRig, err
	}
	defer r.Close()
	cmd := exec.Command(flags.Arg(0), flags.Args()[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.Env = os.Stdin, os.Stdout, os.Stderr, append(os.Environ(), r.Env())
	if *withPassport {
		mrz, secret := filepath.Join(r.Dir(), "passport.mrz"), filepath.Join(r.Dir(), "passport.secret")
		if err := cmp.Or(os.WriteFile(mrz, []byte(passport.MRZ), 0o600), os.WriteFile(secret, []byte(passport.Secret), 0o600)); err != nil {
			return exitRig, err
		}
		cmd.Env = append(cmd.Env, "PASSPORT_MRZ="+mrz, "PASSPORT_SECRET="+secret)
	}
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
