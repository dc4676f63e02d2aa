package systemtest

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
	"nfcsec/internal/session"
	"nfcsec/internal/sim"
	"nfcsec/internal/transfer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// readerRoute is a model of a reader and a route on it.
type readerRoute struct {
	model string
	route reader.Route
}

var (
	raw, firmware = readerRoute{"acr122u", reader.Raw}, readerRoute{"acr122u", reader.Firmware}
	targets       = []readerRoute{raw, firmware, {"touchatag", reader.Raw}, {"touchatag", reader.Firmware}}
	initiators    = append([]readerRoute{{"acr1252u", reader.Transparent}, {"acr1552u", reader.Transparent}, {"rc-s300", reader.Transparent}}, targets...)
)

// setup is two modelled readers that touch. Index 0 is the Initiator's, and 1 the Target's.
type setup struct {
	tb      testing.TB
	field   *sim.Field
	readers [2]sim.Reader
	ends    [2]*end
	content []byte
	out     string
	losses  [2]int // links that broke while a transfer could go on
	// onSession, if set, is told when an end begins a session.
	onSession func(end int)
}

// An end has the arguments of one endpoint, which a test may change until it is opened.
type end struct {
	session.Settings
	session.Request
}

// use opens the endpoint for one function, and closes it.
func (e *end) use(ctx context.Context, f func(*session.Endpoint) error) error {
	endpoint, err := session.Open(ctx, e.Settings)
	if err != nil {
		return err
	}
	defer endpoint.Close()
	return f(endpoint)
}

func (e *end) do(ctx context.Context, j session.Job) error {
	return e.use(ctx, func(endpoint *session.Endpoint) error { return endpoint.Do(ctx, e.Request, j) })
}

// waitAlone is for an end that is to find no peer.
func (e *end) waitAlone(ctx context.Context) error {
	return e.use(ctx, func(endpoint *session.Endpoint) error {
		_, err := endpoint.Establish(ctx, e.Request)
		return err
	})
}

// maxTestTime bounds a test on the simulated clock.
const maxTestTime = 2 * time.Hour

// inBubble runs a test on a clock that only moves while everything waits.
func inBubble(t *testing.T, test func(t *testing.T)) {
	synctest.Test(t, func(t *testing.T) {
		// On this clock an end that retries for ever would otherwise spin until the test binary is killed.
		watchdog := time.AfterFunc(maxTestTime, func() { panic(t.Name() + " does not end") })
		defer watchdog.Stop()
		test(t)
		time.Sleep(time.Minute) // for calls that were given up on
	})
}

func newSetup(tb testing.TB, initiator, target readerRoute, vector string) *setup {
	s := &setup{tb: tb, field: sim.NewField(), out: tb.TempDir(), onSession: func(int) {}}
	for i, w := range []readerRoute{initiator, target} {
		role := []link.Role{link.Initiator, link.Target}[i]
		s.readers[i], _ = sim.NewReader(s.field, w.model)
		s.ends[i] = &end{
			Settings: session.Settings{
				Host:     reader.Host{PCSC: sim.NewSystem(sim.ACSCCID, s.readers[i])},
				Role:     role,
				Route:    w.route,
				Link:     link.Options{Timeout: time.Minute},
				Observer: session.Observer{Interrupted: func(error) { s.losses[i]++ }},
			},
			Request: session.Request{Sec: sectest.Named(vector).Config(role), Timeout: time.Minute},
		}
		s.ends[i].Sec.Rand = nil
	}
	return s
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

func (j job) Run(ctx context.Context, s *session.Session) error {
	j.begun()
	return j.mover.Run(ctx, transfer.Peer{Channel: s, Role: s.Role, Identity: s.Identity, Fingerprint: s.Fingerprint})
}

// move sends a file from one end to the other, and closes both readers.
func (s *setup) move(from int, content []byte) (sendErr, receiveErr error) {
	ctx, path := s.tb.Context(), filepath.Join(s.tb.TempDir(), "file")
	s.content = content
	_ = os.WriteFile(path, content, 0o600)
	source, err := transfer.FromPaths(ctx, []string{path})
	if err != nil {
		s.tb.Fatal(err)
	}
	run := func(i int, m mover) error {
		return s.ends[i].do(ctx, job{m, func() { s.onSession(i) }})
	}
	received := make(chan error)
	go func() {
		received <- run(1-from, transfer.NewReceiver(transfer.Destination{Folder: s.out}, transfer.Observer{}))
	}()
	return run(from, transfer.NewSender(source, true, transfer.Observer{})), <-received
}

// arrived fails the test if a file has the final name and is not the one that was sent.
func (s *setup) arrived() bool {
	got, err := os.ReadFile(filepath.Join(s.out, "file"))
	if err == nil && !bytes.Equal(got, s.content) {
		s.tb.Fatal("a wrong file has the final name")
	}
	return err == nil
}

func (s *setup) mustMove(from int, content []byte) {
	s.tb.Helper()
	if sendErr, receiveErr := s.move(from, content); sendErr != nil || receiveErr != nil || !s.arrived() {
		s.tb.Fatalf("sender: %v; receiver: %v", sendErr, receiveErr)
	}
}
