package store_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/store"
	"nfcsec/internal/transfer/store/storetest"
)

// These tests drive a Store directly. Those that need a peer as well are in package transfer.

func failOnError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openStore(t *testing.T, folder, peer string) (*store.Store, *storetest.DiskModel) {
	t.Helper()
	disk := storetest.NewDiskModel(t)
	s, err := store.Open(t.Context(), store.Options{Folder: folder, Peer: peer, Warn: func(error) {}, OpenDisk: disk.OpenDisk})
	failOnError(t, err)
	t.Cleanup(s.Close)
	return s, disk
}

func fileEntry(name, content string) *store.Entry {
	return &store.Entry{Item: item.Item{Name: name, Mode: 0o644, Size: int64(len(content)), Digest: sha256.Sum256([]byte(content))}}
}

func namesIn(t *testing.T, folder string) []string {
	t.Helper()
	entries, err := os.ReadDir(folder)
	failOnError(t, err)
	var names []string
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

func TestCommitNamesOnlyWhatWasVerified(t *testing.T) {
	folder := t.TempDir()
	s, _ := openStore(t, folder, "")
	good, bad := fileEntry("good", "hi"), fileEntry("bad", "hi")
	failOnError(t, s.Write(good, []byte("hi")))
	failOnError(t, s.Write(bad, []byte("ho")))
	if names := namesIn(t, folder); slices.Contains(names, "good") {
		t.Errorf("before Commit the folder holds %q", names)
	}
	failOnError(t, s.Commit(good))
	if err := s.Commit(bad); !errors.Is(err, store.ErrStore) {
		t.Errorf("other bytes than were verified: %v", err)
	}
	if names := namesIn(t, folder); !slices.Equal(names, []string{"good"}) {
		t.Errorf("the folder holds %q", names)
	}
}

func TestFindPartialsFindsWhatThisPeerHadAtTheCheckpoint(t *testing.T) {
	folder := t.TempDir()
	s, _ := openStore(t, folder, "alice")
	e := fileEntry("f", "one two three")
	failOnError(t, s.Write(e, []byte("one ")))
	s.Checkpoint()
	failOnError(t, s.Write(e, []byte("two ")))
	s.Close()

	for peer, want := range map[string][]item.Prefix{
		"alice":   {{Size: 4, Digest: sha256.Sum256([]byte("one "))}},
		"mallory": nil,
	} {
		s, _ := openStore(t, folder, peer)
		got, err := s.FindPartials([]*store.Entry{fileEntry("f", "one two three")})
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("%s resumes %v: %v", peer, got, err)
		}
	}
}

func TestCheckNamesFitNamesTheCauseAndLeavesNothing(t *testing.T) {
	for cause, names := range map[string][]string{
		"letter case":       {"Notes", "notes"},
		"the character ':'": {"10:30.log"},
		"in '.'":            {"etc."},
	} {
		folder := t.TempDir()
		s, disk := openStore(t, folder, "")
		disk.FAT = "."
		var entries []*store.Entry
		for _, name := range names {
			entries = append(entries, fileEntry(name, ""))
		}
		if err := s.CheckNamesFit(entries); !errors.Is(err, store.ErrUnfit) || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: %v", names, err)
		}
		if left := namesIn(t, folder); len(left) > 0 {
			t.Errorf("%q left %q", names, left)
		}
	}
}

func TestLimitPartialsRemovesTheOldestFirst(t *testing.T) {
	name := func(i int) string { return fmt.Sprintf(".nfcsec-v1-%016x-0.part", i) }
	for limit, tc := range map[string]struct {
		oldestAge time.Duration
		needed    store.Room
		removes   bool
	}{
		"none":  {time.Hour, store.Room{Files: store.MaxPartials - 2, Bytes: 80}, false},
		"size":  {time.Hour, store.Room{Bytes: 81}, true},
		"count": {time.Hour, store.Room{Files: store.MaxPartials - 1}, true},
		"age":   {store.MaxPartialAge + time.Hour, store.Room{}, true},
	} {
		folder := t.TempDir()
		for i := range 2 {
			failOnError(t, os.WriteFile(filepath.Join(folder, name(i)), make([]byte, 10), 0o666))
		}
		failOnError(t, os.Chtimes(filepath.Join(folder, name(1)), time.Time{}, time.Now().Add(-tc.oldestAge)))
		s, _ := openStore(t, folder, "")
		s.LimitPartials(s.RemoveStalePartials(nil), tc.needed, 100)
		want := []string{name(0), name(1)}
		if tc.removes {
			want = want[:1]
		}
		if got := namesIn(t, folder); !slices.Equal(got, want) {
			t.Errorf("past the limit %q: %q are left", limit, got)
		}
	}
}
