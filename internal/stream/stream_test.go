package stream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/stream/wire"
)

func TestReadNeverTakesACutForTheEnd(t *testing.T) {
	s := New()
	if _, err := s.takeTurn(wire.Turn{Room: room, Data: []byte("begun")}); err != nil {
		t.Fatal(err)
	}
	s.Abort(fmt.Errorf("the serial port: %w", io.EOF))
	got, err := io.ReadAll(s)
	if string(got) != "begun" || !errors.Is(err, ErrCut) || errors.Is(err, io.EOF) {
		t.Errorf("%q, %v", got, err)
	}
}

func TestReadGivesAFailedCommandsOutputFirst(t *testing.T) {
	s := New()
	if _, err := s.takeTurn(wire.Turn{Flags: wire.End | wire.Failed, Room: room, Data: []byte("output")}); err != nil {
		t.Fatal(err)
	}
	if got, err := io.ReadAll(s); string(got) != "output" || !errors.Is(err, ErrPeerFailed) {
		t.Errorf("%q, %v", got, err)
	}
}

func TestWriteFailsOnceThePeerReadsNoMore(t *testing.T) {
	s := New()
	if _, err := s.takeTurn(wire.Turn{Flags: wire.Stop, Room: room}); err != nil || s.Dropped() {
		t.Fatal(err, s.Dropped())
	}
	if _, err := s.Write([]byte("x")); !errors.Is(err, ErrPeerClosed) || !s.Dropped() {
		t.Error(err, s.Dropped())
	}
}

func TestFinishCutsWhatItCannotDeliverInTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := New()
		_, _ = s.Write([]byte("x"))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := s.Finish(ctx, false); !errors.Is(err, ErrCut) || !s.nextTurn(100, true).Has(wire.Abort) {
			t.Error(err)
		}
	})
}
