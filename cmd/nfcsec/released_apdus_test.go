package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"testing"
	"time"

	"nfcsec/internal/isodep"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
)

func TestReleasedAPDUsAreStillSpoken(t *testing.T) {
	for _, role := range []link.Role{link.Initiator, link.Target} {
		t.Run(string(role), func(t *testing.T) {
			withReleased(t, secondRelease, func(t *testing.T, _, _ *machine) {
				peer := &recordedAPDUs{t: t, rest: readRecording(t, "apdus.txt")}
				opts := link.Options{Rand: fixedRandom(role), Timeout: time.Minute}
				var conn *link.Conn
				var err error
				if role == link.Initiator {
					conn, err = isodep.Initiate(t.Context(), peer, 0, opts)
				} else {
					conn, err = isodep.NewCard(peer).Accept(t.Context(), opts)
				}
				if err != nil {
					t.Fatal(err)
				}
				if err := runRecordedSession(t.Context(), conn); err != nil {
					t.Error(err)
				}
				if len(peer.rest) > 0 {
					t.Errorf("the last %d APDUs were not exchanged", len(peer.rest))
				}
			})
		})
	}
}

func TestReleasedAPDUTraceStillOpens(t *testing.T) {
	withReleased(t, secondRelease, func(_ *testing.T, here, _ *machine) {
		here.start("decode apdus.pcapng --keylog apdus.keys").ends(0, "verified", "kept since the second release")
	})
}

// fixedRandom is what each end of apdus.txt had for randomness. It is one byte over and over, so
// that the order of the draws does not matter.
func fixedRandom(role link.Role) io.Reader {
	return bytes.NewReader(bytes.Repeat([]byte{role[0]}, 1<<10))
}

// runRecordedSession does what each end of apdus.txt did: a handshake, and then in each direction a
// message that takes several APDUs.
func runRecordedSession(ctx context.Context, conn *link.Conn) error {
	defer conn.Close()
	info := conn.Info()
	handshake, err := sec.Prepare(sec.Config{Service: pdu.SCH, PIDs: []pdu.PID{pdu.PID2}, Rand: fixedRandom(info.Role)}, info.Role)
	if err != nil {
		return err
	}
	s, err := handshake.Run(ctx, conn, info.LocalID, info.PeerID)
	if err != nil {
		return err
	}
	defer s.Close(ctx)
	message := bytes.Repeat([]byte("kept since the second release\n"), 20)
	if info.Role == link.Initiator {
		if err := s.Send(ctx, message); err != nil {
			return err
		}
	}
	got, err := s.Receive(ctx)
	if err != nil {
		return err
	}
	if !bytes.Equal(got, message) {
		return fmt.Errorf("received %q", got)
	}
	if info.Role == link.Target {
		if err := s.Send(ctx, message); err != nil {
			return err
		}
		_, _ = s.Receive(ctx) // the Initiator's TMN
	}
	return nil
}

// recordedAPDUs plays the released card to our Initiator, or the released reader to our Target.
type recordedAPDUs struct {
	t    *testing.T
	rest []recordedMessage
}

// next returns the recording's next APDU. After the last one, the peer has left.
func (r *recordedAPDUs) next() ([]byte, error) {
	if len(r.rest) == 0 {
		return nil, link.ErrLost
	}
	data := r.rest[0].data
	r.rest = r.rest[1:]
	return data, nil
}

func (r *recordedAPDUs) expect(got []byte) error {
	if want, _ := r.next(); !bytes.Equal(got, want) {
		r.t.Errorf("sent %x\nwant %x", got, want)
		return link.ErrLost
	}
	return nil
}

func (r *recordedAPDUs) Transmit(_ context.Context, command []byte) ([]byte, error) {
	if err := r.expect(command); err != nil {
		return nil, err
	}
	return r.next()
}

func (r *recordedAPDUs) Release(context.Context) error { return nil }

func (r *recordedAPDUs) Command(context.Context) ([]byte, error) { return r.next() }

func (r *recordedAPDUs) Respond(_ context.Context, response []byte) error { return r.expect(response) }
