package store_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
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
	return openWith(t, store.Options{Folder: folder, Peer: peer})
}

// openWith opens a Store on a model of the disk.
func openWith(t *testing.T, options store.Options) (*store.Store, *storetest.DiskModel) {
	t.Helper()
	disk := storetest.NewDiskModel(t)
	options.OpenDisk = disk.OpenDisk
	if options.Warn == nil {
		options.Warn = func(error) {}
	}
	s, err := store.Open(t.Context(), options)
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

func TestCommitNamesACopyOnlyIfItWasVerified(t *testing.T) {
	folder := t.TempDir()
	s, _ := openStore(t, folder, "")
	e := fileEntry("f", "hi")
	failOnError(t, s.Write(e, []byte("ho")))
	_, err := store.Partials(folder, true) // so that only a copy can get the name
	failOnError(t, err)
	err = s.Commit(e)
	if names := namesIn(t, folder); !errors.Is(err, store.ErrStore) || len(names) > 0 {
		t.Errorf("the folder holds %q: %v", names, err)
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

func folderEntry(name string) *store.Entry {
	return &store.Entry{Item: item.Item{Kind: item.Folder, Name: name, Mode: 0o755}}
}

// storeFile takes one file through all steps, and returns the first error.
func storeFile(s *store.Store, e *store.Entry, content string) error {
	entries := []*store.Entry{e}
	same, err := s.FindExisting(entries)
	if err != nil {
		return err
	}
	e.AlreadyStored = len(same) == 1 && same[0].Digest == e.Digest
	if err := s.CheckNoneReplaced(entries); err != nil {
		return err
	}
	held, err := s.FindPartials(entries)
	if err != nil {
		return err
	}
	if len(held) == 1 {
		e.Held = held[0].Size
	}
	s.PrunePartials(entries)
	if !e.AlreadyStored {
		if err := s.Write(e, []byte(content[e.Held:])); err != nil {
			return err
		}
	}
	return s.Commit(e)
}

func TestCheckNamesFitCostsInStepWithDepth(t *testing.T) {
	const depth = 100
	folder := t.TempDir()
	failOnError(t, os.MkdirAll(folder+strings.Repeat("/a", depth/2), 0o777))
	s, disk := openStore(t, folder, "")
	var entries []*store.Entry
	var components int64
	for level := range depth {
		name := "a" + strings.Repeat("/a", level)
		entries = append(entries, folderEntry(name), fileEntry(name+"/é", ""))
		components += int64(level + 1)
	}
	failOnError(t, s.CheckNamesFit(entries))
	if disk.Lookups.Load() > components {
		t.Errorf("%d lookups for folders whose names have %d components", disk.Lookups.Load(), components)
	}
}

func TestCommitSyncsAFolderOnceForAllThatAreMadeInIt(t *testing.T) {
	s, disk := openStore(t, t.TempDir(), "")
	entries := []*store.Entry{folderEntry("d")}
	for i := range 50 {
		entries = append(entries, folderEntry(fmt.Sprint("d/", i)))
	}
	for _, e := range entries {
		failOnError(t, s.Commit(e))
	}
	failOnError(t, s.Commit(fileEntry("d/0/f", "")))
	if disk.FolderSyncs != 2 || len(disk.Unsynced) > 0 {
		t.Errorf("a file is stored after %d syncs of folders, and without %v", disk.FolderSyncs, disk.Unsynced)
	}
	failOnError(t, s.Commit(folderEntry("d/0/last")))
	failOnError(t, s.Finish(entries))
	if len(disk.Unsynced) > 0 {
		t.Errorf("Finish did not sync %v", disk.Unsynced)
	}
}

func TestOwnFilesAreReplacedOnlyWhileUnchanged(t *testing.T) {
	sameTime := func(path string, change func() error) error {
		info, err := os.Stat(path)
		if err != nil {
			return err
		}
		return errors.Join(change(), os.Chtimes(path, time.Time{}, info.ModTime()))
	}
	for name, tc := range map[string]struct {
		meddle func(path string) error
		want   string
	}{
		"unchanged": {func(string) error { return nil }, "longer"},
		"touched":   {func(p string) error { return os.Chtimes(p, time.Time{}, time.Unix(1e9, 0)) }, "longer"},
		"edited": {func(p string) error {
			return sameTime(p, func() error { return os.WriteFile(p, []byte("LOG"), 0o666) })
		}, "LOG"},
		"cut": {func(p string) error { return sameTime(p, func() error { return os.Truncate(p, 2) }) }, "lo"},
		"swapped": {func(p string) error {
			return sameTime(p, func() error {
				return errors.Join(os.WriteFile(p+"2", []byte("own"), 0o666), os.Rename(p+"2", p))
			})
		}, "own"},
	} {
		for _, afterCheck := range []bool{false, true} {
			options := store.Options{Folder: t.TempDir(), Own: store.OwnFiles{}}
			path := options.Folder + "/f"
			s, _ := openWith(t, options)
			failOnError(t, storeFile(s, fileEntry("f", "log"), "log"))

			s, _ = openWith(t, options)
			e := fileEntry("f", "longer")
			var err error
			if afterCheck {
				_, err = s.FindExisting([]*store.Entry{e})
				failOnError(t, errors.Join(err, s.CheckNoneReplaced([]*store.Entry{e}), s.Write(e, []byte("longer"))))
				failOnError(t, tc.meddle(path))
				err = s.Commit(e)
			} else {
				failOnError(t, tc.meddle(path))
				err = storeFile(s, e, "longer")
			}
			got, _ := os.ReadFile(path)
			if string(got) != tc.want || errors.Is(err, store.ErrExists) == (tc.want == "longer") {
				t.Errorf("%s, after the check %v: it holds %q: %v", name, afterCheck, got, err)
			}
		}
	}
}
