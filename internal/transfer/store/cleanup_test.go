package store_test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"nfcsec/internal/transfer/store"
)

// writeOldPartial writes what version 1 of the framing left of an unknown peer's item, and returns its name.
func writeOldPartial(t *testing.T, folder, itemName, content string) string {
	t.Helper()
	key := sha256.Sum256([]byte("\x00" + itemName))
	name := fmt.Sprintf(".nfcsec-v1-%x-0.part", key[:8])
	failOnError(t, os.WriteFile(filepath.Join(folder, name), []byte(content), 0o666))
	return name
}

func TestPrunePartialsRemovesTheOldestFirst(t *testing.T) {
	for limit, tc := range map[string]struct {
		oldestAge time.Duration
		needed    int64
		removes   bool
	}{
		"none": {time.Hour, 80, false},
		"size": {time.Hour, 81, true},
		"age":  {store.MaxPartialAge + time.Hour, 0, true},
	} {
		for _, listening := range []bool{true, false} {
			folder := t.TempDir()
			newer := writeOldPartial(t, folder, "newer", "0123456789")
			older := writeOldPartial(t, folder, "older", "0123456789")
			failOnError(t, os.Chtimes(filepath.Join(folder, older), time.Time{}, time.Now().Add(-tc.oldestAge)))
			s, _ := openWith(t, store.Options{Folder: folder, Listening: listening, MaxSize: 100})
			e := fileEntry("f", "")
			e.Size = tc.needed
			s.PrunePartials([]*store.Entry{e})
			left := namesIn(t, folder)
			if !slices.Contains(left, newer) || slices.Contains(left, older) == (tc.removes && listening) {
				t.Errorf("past the limit %q, listening %v: %q are left", limit, listening, left)
			}
		}
	}
}

func TestMaxPartialsHoldsAtEveryMoment(t *testing.T) {
	const group = 64
	for way, makePartials := range map[string]func(s *store.Store, held, fresh []*store.Entry){
		"trying names": func(s *store.Store, _, _ []*store.Entry) {
			failOnError(t, s.CheckNamesFit([]*store.Entry{fileEntry("é", "")}))
		},
		"an empty file": func(s *store.Store, _, _ []*store.Entry) {
			failOnError(t, s.Commit(fileEntry("empty", "")))
		},
		"new files beside those that resume or are skipped": func(s *store.Store, held, fresh []*store.Entry) {
			found, err := s.FindPartials(held)
			if err != nil || len(found) < group {
				t.Fatalf("%d resume: %v", len(found), err)
			}
			for _, prefix := range found[:group] {
				held[prefix.Index].Skipped = true
				failOnError(t, s.Commit(held[prefix.Index]))
			}
			for _, e := range fresh {
				failOnError(t, s.Write(e, []byte("x")))
			}
		},
	} {
		// The files that are held are all of the partial files, or a part of them.
		for _, heldCount := range []int{store.MaxPartials, 2 * group} {
			folder := t.TempDir()
			var held, fresh []*store.Entry
			for i := range store.MaxPartials {
				name := writeOldPartial(t, folder, fmt.Sprint("held", i), "x")
				failOnError(t, os.Chtimes(filepath.Join(folder, name), time.Time{}, time.Now().Add(-time.Duration(i)*time.Minute)))
				held = append(held, fileEntry(fmt.Sprint("held", i), "xy"))
			}
			for i := range group {
				fresh = append(fresh, fileEntry(fmt.Sprint("fresh", i), "xy"))
			}
			s, disk := openWith(t, store.Options{Folder: folder, Listening: true})
			most := 0
			disk.OnCreate = func() { most = max(most, len(namesIn(t, folder))) }
			makePartials(s, held[:heldCount], fresh)
			if most != store.MaxPartials {
				t.Errorf("%s, with %d held: there were up to %d partial files", way, heldCount, most)
			}
		}
	}
}

func TestMaxPartialsLeavesRoomBesideThoseThatResume(t *testing.T) {
	folder := t.TempDir()
	var entries []*store.Entry
	s, _ := openStore(t, folder, "")
	for i := range store.MaxPartials {
		failOnError(t, s.Write(fileEntry(fmt.Sprint(i), "xy"), []byte("x")))
		entries = append(entries, fileEntry(fmt.Sprint(i), "xy"))
	}
	s.Checkpoint()
	s.Close()

	s, _ = openWith(t, store.Options{Folder: folder, Listening: true})
	_, err := s.FindPartials(entries)
	failOnError(t, err)
	failOnError(t, s.Write(fileEntry("fresh", "xy"), []byte("x")))
	if count := len(namesIn(t, folder)); count > store.MaxPartials {
		t.Errorf("%d partial files", count)
	}

	// The partial file of an entry that is skipped is closed, and still counts.
	for i, e := range entries {
		e.Skipped = true
		failOnError(t, s.Commit(e))
		if i > 0 {
			failOnError(t, s.Write(fileEntry(fmt.Sprint("fresh", i), "xy"), []byte("x")))
		}
	}
	if count := len(namesIn(t, folder)); count > store.MaxPartials {
		t.Errorf("%d partial files after some were skipped", count)
	}
}

// The link may break while the peer is asked about what was found, and so before PrunePartials.
func TestFindPartialsLeavesOneCopyHoweverOftenItRuns(t *testing.T) {
	folder := t.TempDir()
	writeOldPartial(t, folder, "f", "x")
	for range 3 {
		s, _ := openStore(t, folder, "")
		found, err := s.FindPartials([]*store.Entry{fileEntry("f", "xy")})
		s.Close()
		if left := namesIn(t, folder); err != nil || len(found) != 1 || len(left) != 1 {
			t.Fatalf("found %v, and left %q: %v", found, left, err)
		}
	}
}
