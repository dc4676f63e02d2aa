package transfer

import (
	"errors"
	"os"
	"testing"
	"time"
)

func TestUnsettledTransferMayReplaceWhatItStored(t *testing.T) {
	for _, c := range changes[:2] {
		inEverySetup(t, tree{"d/a.log": "first\n", "d/big": randomData(100_000)}, func(t *testing.T, b *bothEnds) {
			r := b.receiver()
			b.breakOff(b.sender("d"), r, 50_000)
			mustSucceed(t, c.do(b.in+"/d/a.log", 1))
			b.mustComplete(b.sender("d"), r)
			b.wantFolder(readTree(b.in))
			b.wantCompleted(1)
		})
	}
}

func TestUnsettledTransferReplacesNothingElse(t *testing.T) {
	for name, between := range map[string]func(b *bothEnds, s *Sender, r *Receiver){
		"another peer's file": func(b *bothEnds, _ *Sender, _ *Receiver) { b.identity = "mallory" },
		"a file edited here":  func(b *bothEnds, _ *Sender, _ *Receiver) { tree{"d/a.log": "ours"}.write(b.t, b.out) },
		"an edit that keeps the size and the time": func(b *bothEnds, _ *Sender, _ *Receiver) {
			before := must(os.Stat(b.out + "/d/a.log"))
			tree{"d/a.log": "FIRST\n"}.write(b.t, b.out)
			mustSucceed(b.t, os.Chtimes(b.out+"/d/a.log", time.Time{}, before.ModTime()))
		},
		"a settled file": func(b *bothEnds, s *Sender, r *Receiver) { b.mustComplete(s, r) },
	} {
		b := newBothEnds(t, tree{"d/a.log": "first\n", "d/big": randomData(100_000)})
		b.to.Listening = true
		s, r := b.sender("d"), b.receiver()
		b.breakOff(s, r, 50_000)
		between(b, s, r)
		before := readTree(b.out)["d/a.log"]
		mustSucceed(t, appendTo(b.in+"/d/a.log", 1))
		if _, err := b.touch(b.sender("d").Run, r.Run); !errors.Is(err, ErrExists) || readTree(b.out)["d/a.log"] != before {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// Once a receipt has gone out, the sender may have deleted its copy.
func TestUnsettledTransferThatWasWholeOnlyGrows(t *testing.T) {
	inEverySetup(t, tree{"log": "first\n"}, func(t *testing.T, b *bothEnds) {
		r := b.receiver()
		b.loseReceipt(b.sender("log"), r)
		tree{"log": "another's, and longer\n"}.write(t, b.in)
		for _, version := range []byte{1, 2, 3} {
			b.versions[0] = version
			if _, err := b.touch(b.sender("log").Run, r.Run); !errors.Is(err, ErrExists) {
				t.Fatalf("in version %d: %v", version, err)
			}
		}
		grown := tree{"log": "first\nsecond\n"}
		grown.write(t, b.in)
		b.mustComplete(b.sender("log"), r)
		b.wantFolder(grown)
	})
}

// A sender that could not read a file has its receipt, and fails all the same.
func TestUnsettledTransferIsOneThatLackedAFile(t *testing.T) {
	files := tree{"a": "first\n", "big": randomData(100_000), "m": "11", "z": "last\n"}
	for name, lose := range map[string]func(b *bothEnds, s *Sender, r *Receiver){
		"skipped": func(b *bothEnds, s *Sender, _ *Receiver) {
			s.Progressed = func(int64, int64) { os.Remove(b.in + "/m") }
		},
		"never offered": func(b *bothEnds, _ *Sender, _ *Receiver) { os.Remove(b.in + "/m") },
		"not offered again": func(b *bothEnds, s *Sender, r *Receiver) {
			b.breakOff(s, r, 50_000)
			s.Close()
			os.Remove(b.in + "/m")
		},
	} {
		for _, role := range bothRoles {
			t.Run(name, func(t *testing.T) {
				b := newBothEnds(t, files)
				b.to.Listening = true
				b.senderRole = role
				names := []string{"a", "big", "m", "z"}
				s, r := b.sender(names...), b.receiver()
				lose(b, s, r)
				if sendErr, _ := b.touch(s.Run, r.Run); !errorContains(sendErr, "3 of 4 items are stored") {
					t.Fatal(sendErr)
				}

				tree{"a": "rotated", "m": "back", "z": "last\nand more\n"}.write(t, b.in)
				b.mustComplete(b.sender(names...), r)
				b.wantFolder(readTree(b.in))

				tree{"z": "a transfer of its own"}.write(t, b.in)
				if _, err := b.touch(b.sender(names...).Run, r.Run); !errors.Is(err, ErrExists) {
					t.Errorf("once it has succeeded: %v", err)
				}
			})
		}
	}
}

func TestUnsettledTransferIsPartOfAnOfferWithAllItsNames(t *testing.T) {
	for _, tc := range []struct {
		identity string
		names    []string
		want     error
	}{
		{"", []string{"a", "big", "new"}, nil},
		{"", []string{"a", "new"}, ErrExists},
		{"mallory", []string{"a", "big", "new"}, ErrExists},
	} {
		b := newBothEnds(t, tree{"a": "first", "big": randomData(100_000), "new": "1"})
		b.to.Listening = true
		r := b.receiver()
		b.breakOff(b.sender("a", "big"), r, 50_000)
		tree{"a": "other"}.write(t, b.in)
		b.identity = tc.identity
		if _, err := b.touch(b.sender(tc.names...).Run, r.Run); !errors.Is(err, tc.want) {
			t.Errorf("%v: %v", tc, err)
		}
	}
}
