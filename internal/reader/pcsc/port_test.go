package pcsc

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// fakeSystem is a System and the Handle of its one reader. It counts what is done to it.
type fakeSystem struct {
	os       string
	unlisted bool
	connect  func() error
	transmit func() error
	control  func(code uint32) ([]byte, error)

	connects, transmits, closes atomic.Int32
}

func (f *fakeSystem) OS() string   { return f.os }
func (f *fakeSystem) Reset() error { return nil }

func (f *fakeSystem) Readers() ([]string, error) {
	if f.unlisted {
		return nil, nil
	}
	return []string{"reader"}, nil
}

func (f *fakeSystem) Connect(string, Mode) (Handle, error) {
	f.connects.Add(1)
	if f.connect == nil {
		return f, nil
	}
	return f, f.connect()
}

func (f *fakeSystem) Transmit([]byte) ([]byte, error) {
	f.transmits.Add(1)
	return nil, f.transmit()
}

func (f *fakeSystem) Control(code uint32, _ []byte) ([]byte, error) { return f.control(code) }

func (f *fakeSystem) Close() error {
	f.closes.Add(1)
	return nil
}

func (f *fakeSystem) mustOpen(t *testing.T, mode Mode) *Port {
	t.Helper()
	p, err := Open(t.Context(), f, "reader", mode)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func blockAnHour() error {
	time.Sleep(time.Hour)
	return nil
}

// letCallsReturn waits until blockAnHour has returned, and all that waited for it is done.
func letCallsReturn() {
	time.Sleep(time.Hour)
	synctest.Wait()
}

func TestSendGivesUpOnAHungCall(t *testing.T) {
	for mode, limit := range map[Mode]time.Duration{Direct: 8 * time.Second, Exclusive: time.Minute} {
		synctest.Test(t, func(t *testing.T) {
			defer letCallsReturn()
			sys := &fakeSystem{os: "linux", transmit: blockAnHour}
			p := sys.mustOpen(t, mode)
			began := time.Now()
			for range 2 { // the second must not reach the reader, or wait again
				_, err := p.Send(t.Context(), make([]byte, 60))
				hung, ok := errors.AsType[*ReaderError](err)
				want := ReaderError{Reader: "reader", LibCCID: true, Size: 60, Err: ErrHung}
				if !ok || *hung != want || time.Since(began) != limit {
					t.Errorf("mode %d: %#v after %v", mode, err, time.Since(began))
				}
			}
			if n := sys.transmits.Load(); n != 1 {
				t.Errorf("the reader got %d commands", n)
			}
		})
	}
}

func TestAwaitEndsOnlyWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := (&fakeSystem{transmit: blockAnHour}).mustOpen(t, Direct)
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Minute)
		defer cancel()
		if _, err := p.Await(ctx, nil); !errors.Is(err, context.DeadlineExceeded) || !p.Awaiting() {
			t.Errorf("%v; awaiting: %v", err, p.Awaiting())
		}
		letCallsReturn()
		if p.Awaiting() {
			t.Error("the call has returned, and still counts")
		}
	})
}

func TestCloseLeavesAHungCallToEndFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sys := &fakeSystem{transmit: blockAnHour}
		p := sys.mustOpen(t, Direct)
		_, _ = p.Send(t.Context(), nil)
		if err := p.Close(); err != nil || sys.closes.Load() != 0 {
			t.Errorf("Close: %v, with %d disconnections", err, sys.closes.Load())
		}
		if _, err := Open(t.Context(), sys, "reader", Direct); !errors.Is(err, ErrHung) || sys.connects.Load() != 1 {
			t.Errorf("Open: %v, with %d connections", err, sys.connects.Load())
		}
		letCallsReturn()
		if sys.closes.Load() != 1 {
			t.Error("the reader is still held")
		}
		sys.mustOpen(t, Direct)
	})
}

func TestOpenClosesAConnectionThatComesTooLate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sys := &fakeSystem{connect: blockAnHour}
		if _, err := Open(t.Context(), sys, "reader", Direct); !errors.Is(err, ErrHung) {
			t.Error(err)
		}
		letCallsReturn()
		if sys.closes.Load() != 1 {
			t.Error("the reader is still held")
		}
	})
}

func TestOpenRetriesOnlyAReaderThatIsHeld(t *testing.T) {
	for code, want := range map[Code]int32{ErrSharingViolation: 6, ErrNoCard: 1} {
		synctest.Test(t, func(t *testing.T) {
			sys := &fakeSystem{connect: func() error { return code }}
			if _, err := Open(t.Context(), sys, "reader", Direct); !errors.Is(err, code) || sys.connects.Load() != want {
				t.Errorf("%v after %d tries", err, sys.connects.Load())
			}
		})
	}
}

func TestQueryRetriesOnceAndNoticesUnplugging(t *testing.T) {
	for _, c := range []struct {
		os         string
		unlisted   bool
		code, want Code
		commands   int32
	}{
		{"linux", false, ErrNotTransacted, ErrNotTransacted, 2},
		{"linux", true, ErrNotTransacted, ErrReaderUnavailable, 1},
		{"linux", false, ErrInvalidValue, ErrReaderUnavailable, 1},
		{"windows", false, ErrInvalidValue, ErrInvalidValue, 1},
	} {
		sys := &fakeSystem{os: c.os, unlisted: c.unlisted, transmit: func() error { return c.code }}
		if _, err := sys.mustOpen(t, Direct).Query(t.Context(), nil); !errors.Is(err, c.want) || sys.transmits.Load() != c.commands {
			t.Errorf("%+v: %v after %d commands", c, err, sys.transmits.Load())
		}
	}
}

func TestDisconnectLastsUntilTheNextCall(t *testing.T) {
	sys := &fakeSystem{transmit: func() error { return nil }}
	p := sys.mustOpen(t, Direct)
	p.Disconnect()
	if sys.closes.Load() != 1 {
		t.Error("the reader is still held")
	}
	if _, err := p.Send(t.Context(), nil); err != nil || sys.connects.Load() != 2 {
		t.Errorf("%v, with %d connections", err, sys.connects.Load())
	}
}
