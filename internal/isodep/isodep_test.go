package isodep

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pause"
)

// The wire as docs/reference/protocol.md has it, with IDs of ten times 01 and ten times 0b.
const (
	selectOurs = "00 a4 04 00 07 f04e4643534543 00"
	ourHello   = "01 3a 01010101010101010101 9000"
	theirHello = "01 04 0b0b0b0b0b0b0b0b0b0b"
	open       = "80 10 01 00 0a 01010101010101010101"
)

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func options() link.Options {
	return link.Options{Rand: bytes.NewReader(bytes.Repeat([]byte{1}, 1<<16)), FrameSize: 64, Timeout: 5 * time.Second}
}

// script is the other end: commands and responses in turn. It is gone once they run out.
type script struct {
	t     *testing.T
	steps []string
}

func (s *script) Command(context.Context) ([]byte, error) {
	if len(s.steps) == 0 {
		return nil, link.ErrLost
	}
	next := unhex(s.steps[0])
	s.steps = s.steps[1:]
	return next, nil
}

func (s *script) Respond(ctx context.Context, got []byte) error {
	want, err := s.Command(ctx)
	if !bytes.Equal(got, want) {
		s.t.Errorf("sent %x, want %x", got, want)
	}
	return err
}

func (s *script) Transmit(ctx context.Context, command []byte) ([]byte, error) {
	_ = s.Respond(ctx, command)
	return s.Command(ctx)
}

func (s *script) Release(context.Context) error { return nil }

func TestInitiatorOnTheWire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		card := &script{t, []string{
			selectOurs, theirHello + "eeee 9000", open, "9000",
			"10 c2 00 00 04 01020304", "9000", "00 c2 00 00 02 0506 00", "9000",
			"00 c2 00 00 00", "aa 6100", "00 c0 00 00 00", "bb 6101", "00 c0 00 00 01", "cc 9000",
		}}
		conn, err := Initiate(t.Context(), card, 0, options())
		if err != nil {
			t.Fatal(err)
		}
		if id := conn.Info().PeerID; id[9] != 0x0b {
			t.Errorf("the peer's ID is %x", id)
		}

		if err := conn.Send(t.Context(), unhex("010203040506")); err != nil {
			t.Error(err)
		}

		if got, err := conn.Receive(t.Context()); err != nil || !bytes.Equal(got, unhex("aabbcc")) {
			t.Errorf("got %x, %v", got, err)
		}

	})

}

func TestInitiatorSendsAnotherCardOnlyTheSelect(t *testing.T) {
	for _, answer := range []string{"6a82", "6e00", "9000", "6112", "6f 10 840e325041592e5359532e4444463031 9000", "01 00 0b0b0b0b0b0b0b0b0b0b 9000", theirHello + "6283"} {
		_, err := Initiate(t.Context(), &script{t, []string{selectOurs, answer}}, 0, options())
		if _, named := errors.AsType[*link.NotPeerError](err); !named {
			t.Errorf("%s: %v", answer, err)
		}
	}
}

func TestInitiatorTakesAnyFailureAsALossAndRepeatsNothing(t *testing.T) {
	for _, answer := range []string{"6985", "90", "", "aa 9000", "6101"} {
		card := &script{t, []string{selectOurs, theirHello + "9000", open, "9000", "10 c2 00 00 04 01020304", answer}}
		conn, _ := Initiate(t.Context(), card, 0, options())
		for range 2 {
			if err := conn.Send(t.Context(), unhex("0102030405")); !errors.Is(err, link.ErrLost) {
				t.Errorf("%q: %v", answer, err)
			}
		}
	}
}

// echo returns each PDU, over as many links as the reader opens, and counts those.
func echo(t *testing.T, radio Radio) (links int) {
	card := NewCard(radio)
	for {
		conn, err := card.Accept(t.Context(), options())
		if err != nil {
			return links
		}
		links++
		_ = echoUntilError(t, conn)
		conn.Close()
		if !card.Reselected() {
			return links
		}
	}
}

func echoUntilError(t *testing.T, conn *link.Conn) error {
	for {
		pdu, err := conn.Receive(t.Context())
		if err != nil {
			return err
		}
		if err := conn.Send(t.Context(), pdu); err != nil {
			return err
		}
	}
}

func TestTargetOnTheWire(t *testing.T) {
	opening, full := []string{selectOurs, ourHello, open, "9000"}, strings.Repeat("77", 58)
	for name, tc := range map[string]struct {
		before, after []string
		links         int
	}{
		"a poll, and one part": {nil, []string{"00 c2 00 00 00", "9000", "00 c2 00 00 01 aa 00", "aa 9000", "00 c2 00 00 01 bb", "bb 9000"}, 1},
		"chains":               {nil, []string{"10 c2 00 00 3a" + full, "9000", "00 c2 00 00 02 aabb 00", full + "6102", "00 c0 00 00 02", "aabb 9000"}, 1},
		"small Le":             {nil, []string{"00 c2 00 00 03 aabbcc 01", "aa 6102", "00 c0 00 00 01", "bb 6101", "00 c0 00 00 00", "cc 9000"}, 1},
		"before Open": {[]string{
			"00 a4 04 00 07 a0000002471001", "6a82", "00 a4 00 00", "6a82", open, "6985", "00 c2 00 00 00", "6985", "00 b0 00 00 00", "6d00", "00", "6700",
			selectOurs, ourHello, "80 10 02 00 0a 01010101010101010101", "6a86", "80 10 01 00 01 01", "6700", "00 a4 04 00 01 a0", "6a82", open, "6985",
		}, nil, 1},
		"out of order": {nil, []string{
			open, "6985", "00 c0 00 00 00", "6985", "00 c2 01 00 00", "6d00", "00 c2 00 00 3b 77" + full, "6700", "00 c2 00 00 00 00 01 aa", "6700",
			"10 c2 00 00 01 aa", "9000", "00 c2 00 00 00", "6985", "00 c2 00 00 01 bb 01", "aa 6101", "00 c2 00 00 00", "6985", "00 c0 00 00 01", "bb 9000",
		}, 1},
		"a new Select drops half a PDU": {nil, []string{"10 c2 00 00 01 aa", "9000", selectOurs, ourHello, open, "9000", "00 c2 00 00 01 bb 00", "bb 9000"}, 2},
		"another Select ends the link":  {nil, []string{"00 a4 04 00 01 a0", "6a82", "00 c2 00 00 00", "6985"}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				reader := &script{t, slices.Concat(tc.before, opening, tc.after)}
				if links := echo(t, reader); links != tc.links || len(reader.steps) > 0 {
					t.Errorf("%d links, and %q is left", links, reader.steps)
				}
			})
		})
	}
}

// endless opens a link in either role, and then says one thing for ever.
type endless struct {
	opening []string
	then    string
}

func (e *endless) Command(ctx context.Context) ([]byte, error) {
	next := e.then
	if len(e.opening) > 0 {
		next, e.opening = e.opening[0], e.opening[1:]
	}
	return unhex(next), pause.For(ctx, time.Millisecond)
}

func (e *endless) Transmit(ctx context.Context, _ []byte) ([]byte, error) { return e.Command(ctx) }

func (e *endless) Respond(context.Context, []byte) error { return nil }

func (e *endless) Release(context.Context) error { return nil }

func TestLinkEndsWithAnEndlessPeer(t *testing.T) {
	for _, tc := range []struct {
		role link.Role // of this end
		then string
		want error
	}{
		{link.Initiator, "6100", link.ErrTooLong},
		{link.Initiator, strings.Repeat("aa", 256) + "6100", link.ErrTooLong},
		{link.Initiator, "9000", link.ErrSilent},
		{link.Target, "10 c2 00 00 01 aa", link.ErrTooLong},
		{link.Target, "10 c2 00 00 3a" + strings.Repeat("aa", 58), link.ErrTooLong},
		{link.Target, "00 c2 00 00 00", link.ErrSilent},
		{link.Target, "00 b0 00 00 00", link.ErrSilent},
	} {
		synctest.Test(t, func(t *testing.T) {
			var conn *link.Conn
			if tc.role == link.Initiator {
				conn, _ = Initiate(t.Context(), &endless{[]string{theirHello + "9000", "9000"}, tc.then}, 0, options())
			} else {
				conn, _ = NewCard(&endless{[]string{selectOurs, open}, tc.then}).Accept(t.Context(), options())
			}
			defer conn.Close()
			start := time.Now() // synctest's clock
			if _, err := conn.Receive(t.Context()); !errors.Is(err, tc.want) || time.Since(start) > 6*time.Second {
				t.Errorf("%.20s to the %s: %v after %v", tc.then, tc.role, err, time.Since(start))
			}
		})
	}
}

// recorded replays length-prefixed messages, and checks that what it is sent is a short APDU.
type recorded struct {
	t    *testing.T
	rest []byte
}

func (r *recorded) Command(context.Context) ([]byte, error) {
	if len(r.rest) == 0 || int(r.rest[0]) >= len(r.rest) {
		return nil, link.ErrLost
	}
	next := r.rest[1 : 1+int(r.rest[0])]
	r.rest = r.rest[1+len(next):]
	return next, nil
}

func (r *recorded) Respond(_ context.Context, response []byte) error {
	if len(response) < 2 || len(response) > 64 {
		r.t.Errorf("the response %x", response)
	}
	return nil
}

func (r *recorded) Transmit(ctx context.Context, raw []byte) ([]byte, error) {
	if c, ok := parseCommand(raw); !ok || !bytes.Equal(c.marshal(), raw) || len(raw) > 64 {
		r.t.Errorf("the command %x", raw)
	}
	return r.Command(ctx)
}

func (r *recorded) Release(context.Context) error { return nil }

func FuzzCarriage(f *testing.F) {
	for _, seed := range [][]string{
		{selectOurs, open, "10 c2 00 00 01 aa", "00 c2 00 00 01 bb 01", "00 c0 00 00 00", selectOurs},
		{theirHello + "9000", "9000", "aabbccddee 6101", "ff 9000", "9000", "9000"},
	} {
		var b []byte
		for _, message := range seed {
			raw := unhex(message)
			b = append(b, byte(len(raw)))
			b = append(b, raw...)
		}
		f.Add(b)
	}
	f.Fuzz(func(t *testing.T, messages []byte) {
		synctest.Test(t, func(t *testing.T) {
			echo(t, &recorded{t, messages})
			conn, err := Initiate(t.Context(), &recorded{t, messages}, 0, options())
			if err == nil {
				err = echoUntilError(t, conn)
			}
			if !link.Retryable(err) && !errors.Is(err, link.ErrSilent) && !errors.Is(err, link.ErrTooLong) {
				t.Errorf("unclassified failure: %v", err)
			}
		})
	})
}
