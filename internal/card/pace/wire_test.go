package pace_test

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"testing"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/pace"
	"nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/sim/passport"
)

var (
	mrz = pace.FromMRZ(must(sm.ParseMRZ(passport.MRZ)))
	can = must(pace.ParseDigits(pace.CAN, passport.CAN))
	pin = must(pace.ParseDigits(pace.PIN, passport.PIN))

	// The cheapest groups.
	curve = pace.Suite{Group: group.ByID(9), Cipher: sm.AES128}
	dh    = pace.Suite{Group: group.ByID(0), Cipher: sm.AES128}
)

// wire is an apdu.Transmitter to the model, which keeps what it sends. Both ends draw from one seed.
type wire struct {
	*passport.Passport
	sent    []apdu.Command
	resets  int
	onReset func()
	edit    func(c apdu.Command, response []byte) []byte
}

func newWire() *wire {
	w := &wire{Passport: passport.New()}
	w.Rand = rand.NewChaCha8([32]byte{})
	w.Offer(curve)
	return w
}

func (w *wire) Transmit(_ context.Context, c apdu.Command) (apdu.Response, error) {
	w.sent = append(w.sent, c)
	response := w.Passport.Transmit(c.Marshal())
	if w.edit != nil {
		response = w.edit(c, response)
	}
	return apdu.ParseResponse(response)
}

func (w *wire) Reset(context.Context) error {
	w.resets++
	if w.onReset != nil {
		w.onReset()
	}
	w.Passport.Reset()
	return nil
}

func (w *wire) chipKey(k passport.ChipKey) {
	if k.Private == nil {
		k.Private = must(k.Group.GenerateKey(w.Rand))
	}
	w.ChipKey, w.Files[passport.DG14] = k, k.DG14()
}

// count is how many commands began like this.
func (w *wire) count(prefix string) (n int) {
	for _, c := range w.sent {
		if bytes.HasPrefix(c.Marshal(), []byte(prefix)) {
			n++
		}
	}
	return n
}

// These are the first bytes of commands, for count.
const (
	beginPACE = "\x00\x22\xc1"
	sendToken = "\x00\x86"
	sendBAC   = "\x00\x82"
)

func (w *wire) open(t *testing.T, a pace.Access) (*pace.Session, error) {
	a.Rand = w.Rand
	return a.Open(t.Context(), w)
}

// reads opens the card and reads DG1.
func (w *wire) reads(t *testing.T, name string, a pace.Access) *pace.Session {
	t.Helper()
	s, err := w.open(t, a)
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	if f, err := (&sm.FileReader{Card: s.Card}).Read(t.Context(), [2]byte{1, 1}); err != nil || !bytes.Equal(f.Data, w.Files[passport.DG1]) {
		t.Errorf("%s: read %x, %v", name, f.Data, err)
	}
	return s
}

func (w *wire) fails(t *testing.T, a pace.Access, kind error, words string) {
	t.Helper()
	if s, err := w.open(t, a); s != nil || !errors.Is(err, kind) || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want %v and %q", err, kind, words)
	}
}
