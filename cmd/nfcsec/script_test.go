package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"nfcsec/internal/pki"
	"nfcsec/internal/sim"
	"nfcsec/internal/sim/passport"
	"nfcsec/internal/sim/rig"
	"nfcsec/internal/testenv"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){
		"nfcsec": main,
		// "exits N nfcsec ARG..." succeeds only on that exit status.
		"exits": func() {
			if status := run(os.Args[3:]); strconv.Itoa(status) != os.Args[1] {
				fmt.Fprintln(os.Stderr, "exit status", status)
				os.Exit(1)
			}
		},
	})
}

var ports atomic.Int32

// freeAddress picks from below the ephemeral range, where no client socket takes the port meanwhile.
func freeAddress() string {
	const firstPort, portCount = 20000, 10000
	start := os.Getpid() % 100 * 100 // so that two runs of the tests seldom try the same ones
	for range portCount {
		port := firstPort + (start+int(ports.Add(1)))%portCount
		address := fmt.Sprint("127.0.0.1:", port)
		if conn, err := net.ListenPacket("udp", address); err == nil {
			conn.Close()
			return address
		}
	}
	panic("no UDP port on the loopback address is free")
}

// programLimit bounds the run of another program, on the real clock.
const programLimit = 4 * time.Minute

// boundedCommand is exec.Command for a program that is killed at programLimit, or at the test's end.
func boundedCommand(tb testing.TB, name string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(tb.Context(), programLimit)
	tb.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.WaitDelay = time.Second // its children may hold its output open
	return cmd
}

func noise(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(b)
	return b
}

func needRig(t testing.TB) {
	if runtime.GOOS != "linux" {
		testenv.Missing(t, "a private pcscd needs Linux")
	}
	for _, program := range []string{"pcscd", "cc", "unshare"} {
		testenv.Need(t, program)
	}
}

// runScripts gives each script a UDP address of its own in NFCSEC_READER, a port in TTP, and these commands:
//
//	noise FILE SIZE    writes random bytes
//	expired FILE       writes an expired certificate from the CA in ca, and its key
//	pcscd WORD...      starts a real pcscd: each word is a model, a driver, or "passport"
func runScripts(t *testing.T, dir string) {
	root := testenv.Root(t)
	testscript.Run(t, testscript.Params{
		Dir: dir, RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Vars = append(env.Vars, "NFCSEC_READER=udp:"+freeAddress(), "TTP="+freeAddress(), "NFCSEC_TIMEOUT=30s", "ROOT="+root,
				"HOME="+env.WorkDir, "PCSCLITE_CSOCK_NAME="+env.WorkDir+"/no-pcscd", "GORACE=atexit_sleep_ms=0")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"noise": func(ts *testscript.TestScript, _ bool, args []string) {
				size, err := strconv.Atoi(args[1])
				ts.Check(err)
				ts.Check(os.WriteFile(ts.MkAbs(args[0]), noise(size), 0o600))
			},
			"expired": func(ts *testscript.TestScript, _ bool, args []string) {
				ca, err := pki.OpenCA(ts.MkAbs("ca"), nil)
				ts.Check(err)
				id, err := ca.Issue(pki.NewRequest("old", time.Now().AddDate(0, 0, -10), 1))
				ts.Check(err)
				ts.Check(os.WriteFile(ts.MkAbs(args[0]), append(id.CertPEM(), id.KeyPEM()...), 0o600))
			},
			"pcscd": startPCSCD,
		},
	})
}

func startPCSCD(ts *testscript.TestScript, _ bool, words []string) {
	field, driver := sim.NewField(), sim.ACSCCID
	var slots []sim.Slot
	for _, word := range words {
		if d, ok := sim.Drivers[word]; ok {
			driver = d
		} else if word == "passport" {
			slots[len(slots)-1].(sim.Reader).Place(passport.New())
			ts.Check(os.WriteFile(ts.MkAbs("mrz"), []byte(passport.MRZ), 0o600))
			ts.Check(os.WriteFile(ts.MkAbs("secret"), []byte(passport.Secret), 0o600))
		} else {
			r, err := sim.NewReader(field, word)
			ts.Check(err)
			slots = append(slots, r)
		}
	}
	r, err := rig.Start(driver, slots...)
	ts.Check(err)
	ts.Defer(r.Close)
	name, socket, _ := strings.Cut(r.Env(), "=")
	ts.Setenv(name, socket)
	ts.Setenv("NFCSEC_READER", "")
}

func TestScripts(t *testing.T) { runScripts(t, "testdata") }

func TestScriptsThroughPCSCD(t *testing.T) {
	needRig(t)
	runScripts(t, "testdata/pcscd")
}
