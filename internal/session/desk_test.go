package session

import (
	"bytes"
	"context"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec/sectest"
	"nfcsec/internal/sim"
	"nfcsec/internal/transfer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// way is a model of a reader and a route on it.
type way struct {
	model string
	route reader.Route
}

var (
	raw, firmware = way{"acr122u", reader.Raw}, way{"acr122u", reader.Firmware}
	targets       = []way{raw, firmware, {"touchatag", reader.Raw}, {"touchatag", reader.Firmware}}
	initiators    = append([]way{{"acr1252u", reader.Transparent}, {"acr1552u", reader.Transparent}, {"rc-s300", reader.Transparent}}, targets...)
)

// desk is two modelled readers that touch. Index 0 is the Initiator's, and 1 the Target's.
type desk struct {
	tb      testing.TB
	field   *sim.Field
	readers [2]sim.Reader
	ends    [2]*Endpoint
	content []byte
	out     string
	touches [2]int
	// onSession, if set, is told when an end begins a session.
	onSession func(end int)
}

// inBubble runs a test on a clock that only moves while everything waits.
func inBubble(t *testing.T, test func(t *testing.T)) {
	synctest.Test(t, func(t *testing.T) {
		test(t)
		time.Sleep(time.Minute) // for calls that were given up on
	})
}

func newDesk(tb testing.TB, initiator, target way, vector string) *desk {
	d := &desk{tb: tb, field: sim.NewField(), out: tb.TempDir(), onSession: func(int) {}}
	for i, w := range []way{initiator, target} {
		role := []link.Role{link.Initiator, link.Target}[i]
		d.readers[i], _ = sim.NewReader(d.field, w.model)
		d.ends[i] = &Endpoint{
			Host: reader.Host{PCSC: sim.NewSystem(sim.ACSCCID, d.readers[i])}, Role: role, Route: w.route,
			Sec: sectest.Named(vector).Config(role), Timeout: time.Minute, Link: link.Options{Timeout: time.Minute},
		}
		d.ends[i].Sec.Rand = nil
	}
	return d
}

func noise(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

type mover interface {
	Run(context.Context, transfer.Peer) error
	Resumable() bool
	Progress() int64
}

type job struct {
	mover
	begun func()
}

func (j job) Run(ctx context.Context, s *Session) error {
	j.begun()
	return j.mover.Run(ctx, transfer.Peer{Channel: s, Role: s.Role, Identity: s.Identity})
}

// move sends a file from one end to the other, and closes both readers.
func (d *desk) move(from int, content []byte) (sendErr, receiveErr error) {
	ctx, path := d.tb.Context(), filepath.Join(d.tb.TempDir(), "file")
	d.content = content
	_ = os.WriteFile(path, content, 0o600)
	source, err := transfer.FromPaths(ctx, []string{path})
	if err != nil {
		d.tb.Fatal(err)
	}
	run := func(i int, m mover) error {
		defer d.ends[i].Close()
		return d.ends[i].Do(ctx, job{m, func() { d.onSession(i) }}, func(error) { d.touches[i]++ })
	}
	received := make(chan error)
	go func() {
		received <- run(1-from, transfer.NewReceiver(transfer.Destination{Folder: d.out}, transfer.Observer{}))
	}()
	return run(from, transfer.NewSender(source, true, transfer.Observer{})), <-received
}

// arrived fails the test if a file has the final name and is not the one that was sent.
func (d *desk) arrived() bool {
	got, err := os.ReadFile(filepath.Join(d.out, "file"))
	if err == nil && !bytes.Equal(got, d.content) {
		d.tb.Fatal("a wrong file has the final name")
	}
	return err == nil
}

func (d *desk) mustMove(from int, content []byte) {
	d.tb.Helper()
	if sendErr, receiveErr := d.move(from, content); sendErr != nil || receiveErr != nil || !d.arrived() {
		d.tb.Fatalf("sender: %v; receiver: %v", sendErr, receiveErr)
	}
}
