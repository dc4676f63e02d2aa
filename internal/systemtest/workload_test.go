package systemtest

import (
	"bytes"
	"cmp"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"nfcsec/internal/link"
	"nfcsec/internal/sim"
	"nfcsec/internal/testenv"
	"nfcsec/internal/trace"
	"nfcsec/internal/transfer"
)

// A workload is something to send, and the bytes on the air that it may take.
type workload struct {
	path   string
	old    []byte // what the receiver has under its name
	target float64
}

// onAir sends a workload between two ACR122Us, on touches that each carry so many bytes, or on a
// single one. It counts every frame both routes, with its length byte.
func (w workload) onAir(tb testing.TB, touch int) (total int) {
	s := newSetup(tb, raw, raw, "pid4-sch")
	if w.old != nil {
		write(tb, filepath.Join(s.out, filepath.Base(w.path)), w.old)
	}
	left := make(chan int, 1) // of this touch
	left <- touch
	s.ends[0].Link.Tap = func(e trace.Event) {
		if e.Layer == trace.Frame || e.Layer == trace.Link {
			total += 1 + len(e.Data)
			left <- <-left - 1 - len(e.Data)
		}
	}
	s.field.SetNoise(func() sim.Fate {
		n, fate := <-left, sim.Arrives
		if touch > 0 && n <= 0 {
			n, fate = touch, sim.Cut
		}
		left <- n
		return fate
	})
	source, err := transfer.FromPaths(tb.Context(), []string{w.path})
	if err != nil {
		tb.Fatal(err)
	}
	run := func(e *end, m mover) error {
		return e.do(tb.Context(), job{m, func() {}})
	}
	received := make(chan error)
	go func() {
		received <- run(s.ends[1], transfer.NewReceiver(transfer.Destination{Folder: s.out, Overwrite: true}, transfer.Observer{}))
	}()
	sendErr := run(s.ends[0], transfer.NewSender(source, true, transfer.Observer{}))
	senderFailed := sendErr != nil && !errors.Is(sendErr, link.ErrLost) // a touch may end at the receipt
	if err := <-received; err != nil || senderFailed {
		tb.Fatalf("sender: %v; receiver: %v", sendErr, err)
	}
	output(tb, nil, "diff", "-r", w.path, filepath.Join(s.out, filepath.Base(w.path)))
	return total
}

// baseline is the smaller of tar with xz and with brotli, or with an old copy what rsync exchanges.
func (w workload) baseline(tb testing.TB) (total int) {
	if w.old == nil {
		tar := output(tb, nil, "tar", "--sort=name", "-cC", filepath.Dir(w.path), filepath.Base(w.path))
		return min(len(output(tb, tar, "xz", "-9e")), len(output(tb, tar, "brotli", "-q", "11")))
	}
	stats := output(tb, nil, "rsync", "-zI", "--no-whole-file", "--stats", "--no-human-readable", w.path, write(tb, tb.TempDir()+"/old", w.old))
	for _, match := range regexp.MustCompile(`Total bytes \w+: (\d+)`).FindAllSubmatch(stats, -1) {
		n, _ := strconv.Atoi(string(match[1]))
		total += n
	}
	return total
}

func output(tb testing.TB, input []byte, program string, args ...string) []byte {
	cmd := exec.Command(testenv.Need(tb, program), args...)
	cmd.Stdin = bytes.NewReader(input)
	out, err := cmd.Output()
	if err != nil {
		tb.Fatalf("%s: %v\n%.500s", program, err, out)
	}
	return out
}

func write(tb testing.TB, path string, content []byte) string {
	if err := cmp.Or(os.MkdirAll(filepath.Dir(path), 0o777), os.WriteFile(path, content, 0o666)); err != nil {
		tb.Fatal(err)
	}
	return path
}

func jsonRecords(tb testing.TB) workload {
	folder, r := filepath.Join(tb.TempDir(), "records"), rand.New(rand.NewPCG(1, 1))
	for i := range 1000 {
		write(tb, fmt.Sprintf("%s/%04d.json", folder, i), fmt.Appendf(nil,
			`{"id": %d, "device": "gate-%d", "time": "2026-03-01T10:%02d:%02dZ", "temperature": %.1f, "humidity": %d, "status": "ok", "firmware": "1.4.2", "battery": true}`,
			i, r.IntN(50), i/60, i%60, 15+15*r.Float64(), r.IntN(100)))
	}
	return workload{path: folder, target: 1.5}
}

func twoEdits(tb testing.TB) workload {
	data := noise(1e6 + 10_000)
	old, edits := data[:1e6], data[1e6:]
	edited := slices.Concat(old[:300_000], edits[:5000], old[305_000:700_000], edits[5000:], old[700_000:])
	return workload{path: write(tb, tb.TempDir()+"/edited", edited), old: old, target: 2}
}

func inGoRoot(tb testing.TB, path string) workload {
	return workload{path: filepath.Join(strings.TrimSpace(string(output(tb, nil, "go", "env", "GOROOT"))), path), target: 1.15}
}

// shortTouch is the bytes in one, and shortTarget what they may cost against a long one.
const shortTouch, shortTarget = 6000, 2.5

var allWorkloads = flag.Bool("all-workloads", false, "also send the large workloads of docs/dev/performance.md")

func TestBytesOnTheAir(t *testing.T) {
	few := inGoRoot(t, "src/container")
	few.target = 1.25 // so small that the handshake shows
	workloads := map[string]workload{"records": jsonRecords(t), "edits": twoEdits(t), "a little source": few}
	if *allWorkloads {
		workloads["prose"], workloads["source"] = inGoRoot(t, "src/testdata/Isaac.Newton-Opticks.txt"), inGoRoot(t, "src/go/types")
		workloads["program"] = workload{path: testenv.Need(t, "bash"), target: 1.15}
	}
	for _, name := range slices.Sorted(maps.Keys(workloads)) {
		t.Run(name, func(t *testing.T) {
			w := workloads[name]
			baseline := float64(w.baseline(t))
			inBubble(t, func(t *testing.T) {
				long, short := float64(w.onAir(t, 0)), float64(w.onAir(t, shortTouch))
				t.Logf("%.0f bytes, %.2f times the baseline; on short touches %.2f times that", long, long/baseline, short/long)
				if long > w.target*baseline || short <= long || short > shortTarget*long {
					t.Errorf("the targets are %v and %v", w.target, shortTarget)
				}
			})
		})
	}
}
