// Package storetest has a strict model of the output folder, for tests of whatever stores into one.
package storetest

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"nfcsec/internal/transfer/store"
)

// DiskModel is a real folder behind a model of other file systems, and of a process that is killed.
// It fails the test if a file is named before it is synced, or if any but a partial file is written to.
type DiskModel struct {
	store.Disk
	t      *testing.T
	folder string

	// Mount is a folder on a file system of its own.
	Mount string
	// FAT is a folder in which names are as on FAT. With "." they are everywhere.
	FAT string
	// OnCreate is called after a file or folder is made.
	OnCreate func()
	// KillAtChange kills the process in its nth change to the disk. After that, nothing it does has any effect.
	KillAtChange int
	Killed       atomic.Bool

	// Unsynced has the files and folders that a power cut could harm.
	Unsynced  map[string]bool
	BytesRead int64
	// Lookups counts the folders and files that Lstat has passed through, and FolderSyncs the calls of SyncFolder.
	Lookups     atomic.Int64
	FolderSyncs int
	OpenFiles   atomic.Int64
}

var errKilled = errors.New("this process has been killed")

func NewDiskModel(t *testing.T) *DiskModel {
	return &DiskModel{t: t, OnCreate: func() {}, Unsynced: map[string]bool{}}
}

// OpenDisk takes the place of store.MakeDisk.
func (m *DiskModel) OpenDisk(folder string) (_ store.Disk, err error) {
	m.folder = folder
	m.Disk, err = store.MakeDisk(folder)
	return m, err
}

// beginChange fails once the process is killed. If that happens in this very change, it first calls doHalf.
func (m *DiskModel) beginChange(doHalf func()) error {
	m.KillAtChange--
	if m.KillAtChange == 0 {
		m.Killed.Store(true)
		if doHalf != nil {
			doHalf()
		}
	}
	if m.Killed.Load() {
		return errKilled
	}
	return nil
}

func isUnder(folder, name string) bool { return folder == "." || strings.HasPrefix(name, folder+"/") }

// resolve finds the name that FAT would use: one that is there already, or this one without its final dots.
func (m *DiskModel) resolve(name string) (string, error) {
	folder, base := path.Split(name)
	if !isUnder(m.FAT, name) || name == "." {
		return name, nil
	}
	if strings.ContainsAny(base, `"*:<>?|`) {
		return "", syscall.EINVAL
	}
	base = strings.TrimRight(base, ".")
	// As on macOS, both spellings of é are one.
	compose := strings.NewReplacer("e\u0301", "\u00e9")
	entries, _ := os.ReadDir(filepath.Join(m.folder, folder))
	for _, entry := range entries {
		if strings.EqualFold(compose.Replace(entry.Name()), compose.Replace(base)) {
			return folder + entry.Name(), nil
		}
	}
	return folder + base, nil
}

func (m *DiskModel) Open(name string, flag int, perm fs.FileMode) (store.Handle, error) {
	name, err := m.resolve(name)
	if err != nil {
		return nil, err
	}
	if flag&os.O_CREATE != 0 {
		if err := m.beginChange(nil); err != nil {
			return nil, err
		}
	}
	f, err := m.Disk.Open(name, flag, perm)
	if err != nil {
		return nil, err
	}
	if flag&os.O_CREATE != 0 {
		m.OnCreate()
	}
	m.OpenFiles.Add(1)
	return &modelFile{f, m, name}, nil
}

func (m *DiskModel) Mkdir(name string, perm fs.FileMode) error {
	if err := m.beginChange(nil); err != nil {
		return err
	}
	m.Unsynced[path.Dir(name)] = true
	defer m.OnCreate()
	return m.Disk.Mkdir(name, perm)
}

func (m *DiskModel) Lstat(name string) (fs.FileInfo, error) {
	m.Lookups.Add(int64(strings.Count(name, "/") + 1))
	return m.Disk.Lstat(name)
}

func (m *DiskModel) RemoveAll(name string) error {
	if err := m.beginChange(nil); err != nil {
		return err
	}
	delete(m.Unsynced, name)
	return m.Disk.RemoveAll(name)
}

func (m *DiskModel) Chtimes(name string, accessed, modified time.Time) error {
	if err := m.beginChange(nil); err != nil {
		return err
	}
	return m.Disk.Chtimes(name, accessed, modified)
}

func (m *DiskModel) SyncFolder(name string) {
	m.FolderSyncs++
	delete(m.Unsynced, name)
}

func (m *DiskModel) Publish(temp, name string, replace bool) error {
	if isUnder(m.Mount, temp) != isUnder(m.Mount, name) {
		return &os.LinkError{Op: "rename", Old: temp, New: name, Err: syscall.EXDEV}
	}
	if m.Unsynced[temp] {
		m.t.Errorf("%s gets its name before it is synced", name)
	}
	linkOnly := func() { _ = os.Link(m.folder+"/"+temp, m.folder+"/"+name) }
	if err := m.beginChange(linkOnly); err != nil {
		return err
	}
	name, _ = m.resolve(name)
	return m.Disk.Publish(temp, name, replace)
}

type modelFile struct {
	store.Handle
	m    *DiskModel
	name string
}

func (f *modelFile) beginWrite(doHalf func()) error {
	if err := f.m.beginChange(doHalf); err != nil {
		return err
	}
	isPartial := strings.HasPrefix(path.Base(f.name), ".nfcsec-v2-")
	hasOtherName := !store.HasOneName(f) && f.stillHasItsName()
	if !isPartial || hasOtherName {
		f.m.t.Errorf("%s is written to, and is not a partial file of this receiver alone", f.name)
	}
	f.m.Unsynced[f.name] = true
	return nil
}

func (f *modelFile) stillHasItsName() bool {
	named, err := f.m.Lstat(f.name)
	if err != nil {
		return false
	}
	opened, err := f.Stat()
	return err == nil && os.SameFile(named, opened)
}

func (f *modelFile) WriteAt(p []byte, offset int64) (int, error) {
	writeHalf := func() { _, _ = f.Handle.WriteAt(p[:len(p)/2], offset) }
	if err := f.beginWrite(writeHalf); err != nil {
		return 0, err
	}
	return f.Handle.WriteAt(p, offset)
}

func (f *modelFile) Truncate(size int64) error {
	if err := f.beginWrite(nil); err != nil {
		return err
	}
	return f.Handle.Truncate(size)
}

func (f *modelFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.Handle.ReadAt(p, offset)
	f.m.BytesRead += int64(n)
	return n, err
}

func (f *modelFile) Sync() error {
	if err := f.m.beginChange(nil); err != nil {
		return err
	}
	delete(f.m.Unsynced, f.name)
	return nil
}

func (f *modelFile) Close() error {
	err := f.Handle.Close()
	if err == nil {
		f.m.OpenFiles.Add(-1)
	}
	return err
}
