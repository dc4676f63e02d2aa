package main

import (
	"fmt"
	"io"
	"os"
	"os/user"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"nfcsec/internal/sim"
	"nfcsec/internal/sim/rig"
	"nfcsec/internal/testenv"
)

func TestStreamsOfTheBinary(t *testing.T) {
	binary := testenv.Binary(t)
	for name, test := range map[string]func(*sandbox){
		"OpenSSH through pcscd, with a lift": sshOutlastsALift,
		"a cut signals the command first":    cutSignalsTheCommand,
		"Ctrl-C in a pipeline is no end":     interruptedPipelineIsCut,
		"a blocked output":                   blockedOutputStopsNothingElse,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSandbox(t, binary)
			s.start("nfcsec keys psk team.psk").ends(0, "")
			s.env = append(s.env, "NFCSEC_PSK_FILE="+filepath.Join(s.dir, "team.psk"))
			test(s)
		})
	}
}

func sshOutlastsALift(s *sandbox) {
	needRig(s)
	sshd := testenv.Need(s, "sshd")
	testenv.Need(s, "ssh")
	me, err := user.Current()
	s.must(err)
	if os.Geteuid() == 0 {
		// As root, sshd wants an empty folder of its own. The mount keeps that to this test.
		sshd = `unshare -m sh -c 'mount -t tmpfs run /run && mkdir /run/sshd && exec "$0" "$@"' ` + sshd
	}

	field := sim.NewField()
	var apart atomic.Bool
	field.SetNoise(func() sim.Fate {
		if apart.Load() {
			return sim.Cut
		}
		return sim.Arrives
	})
	r, err := rig.Start(sim.ACSCCID, sim.NewACR122U(field, "ACS ACR122U"), sim.NewACR122U(field, "ACS ACR122U"))
	s.must(err)
	s.Cleanup(r.Close)
	s.env = append(s.env, r.Env())

	s.start(`sh -ec 'ssh-keygen -q -t ed25519 -N "" -f host; ssh-keygen -q -t ed25519 -N "" -f id'`).ends(0, "")
	s.write("known_hosts", []byte("device "+s.contentOf("host.pub")))
	s.write("sshd_config", fmt.Appendf(nil, "HostKey %[1]s/host\nAuthorizedKeysFile %[1]s/id.pub\nStrictModes no\nUsePAM yes\n", s.dir))
	listener := s.start("nfcsec listen --reader 1 --keep-listening -- " + sshd + " -i -e -f sshd_config")
	ssh := s.command(`ssh -F none -i id -o BatchMode=yes -o UserKnownHostsFile=known_hosts ` +
		`-o ProxyCommand='nfcsec connect --reader 0' ` + me.Username + `@device 'echo before; read -r word; echo "after $word"; exit 7'`)
	keyboard, err := ssh.StdinPipe()
	s.must(err)
	ssh.start().says("before")

	apart.Store(true)
	ssh.says("waiting for the next touch")
	_, _ = io.WriteString(keyboard, "the lift\n")
	apart.Store(false)
	ssh.ends(7, "after the lift")
	ssh.neverSaid("error")
	listener.says("the stream goes on")
}

func cutSignalsTheCommand(s *sandbox) {
	s.write("command", []byte("trap 'echo signalled >>log; exit 1' TERM\nexec 3<&0\n(cat <&3 >got; echo ended >>log) &\nwait\n"))
	listener := s.start("nfcsec listen --timeout 2s -- sh command")
	client := s.command("nfcsec connect")
	keyboard, err := client.StdinPipe()
	s.must(err)
	client.start()
	_, _ = io.WriteString(keyboard, "half of a requ")
	s.until("the data", func() bool { return s.contentOf("got") != "" })
	s.must(client.Process.Kill())
	client.ends(-1, "")
	listener.ends(4, "the stream was cut")
	if log := s.contentOf("log"); log != "signalled\n" {
		s.Errorf("the command's log is %q", log)
	}
}

func interruptedPipelineIsCut(s *sandbox) {
	listener := s.start("nfcsec listen")
	pipeline := s.command(`env --default-signal sh -c '(echo begun; sleep 60) | nfcsec connect'`)
	pipeline.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	pipeline.start()
	listener.says("begun")
	s.must(syscall.Kill(-pipeline.Process.Pid, syscall.SIGINT))
	listener.ends(4, "the peer aborted it")
	listener.says("the peer was interrupted")
	pipeline.says("opens a new one")
	_ = pipeline.Wait()
}

// Both ends send 20 MB, and nobody reads the listener's output until the other direction is done.
func blockedOutputStopsNothingElse(s *sandbox) {
	const size, limit = 20_000_000, 48 << 10
	s.write("file", noise(size))
	output, blocked, err := os.Pipe()
	s.must(err)
	defer output.Close()
	s.must(output.SetDeadline(time.Now().Add(programLimit)))
	listener := s.command("nfcsec listen <file")
	listener.Stdout = blocked
	listener.start()
	blocked.Close()
	client := s.start("nfcsec connect <file >got")

	for _, step := range []int64{size / 4, size / 2, size * 3 / 4, size} {
		s.until("the other direction", func() bool {
			info, err := os.Stat(filepath.Join(s.dir, "got"))
			return err == nil && info.Size() >= step
		})
	}
	for _, c := range []*child{listener, client} {
		peak, _ := c.footprint()
		s.Logf("%s: at most %.1f MiB", strings.Fields(c.Args[2])[2], float64(peak)/1024)
		if peak == 0 || peak > limit {
			s.Errorf("the limit is %d KiB", limit)
		}
	}
	_, err = io.CopyN(io.Discard, output, 100_000)
	s.must(err)
	output.Close()
	listener.ends(1, "")
	client.ends(4, "the stream was cut")
}
