package store

import (
	"io"
	"io/fs"
	"os"
	"time"

	"nfcsec/internal/safefile"
)

// Disk is the output folder. Names have slashes, and none can reach outside.
type Disk interface {
	Open(name string, flag int, perm fs.FileMode) (Handle, error)
	Lstat(name string) (fs.FileInfo, error)
	Mkdir(name string, perm fs.FileMode) error
	RemoveAll(name string) error
	Chtimes(name string, accessed, modified time.Time) error
	// Publish and SyncFolder are those of safefile.
	SyncFolder(name string)
	Publish(temp, name string, replace bool) error
	Close() error
}

// Handle is an open file: an *os.File.
type Handle interface {
	fs.ReadDirFile
	io.ReaderAt
	io.WriterAt
	Sync() error
	Truncate(size int64) error
	Chmod(mode fs.FileMode) error
	Chown(user, group int) error
	Fd() uintptr
}

type rootDisk struct{ *os.Root }

// PrepareFolder makes an output folder, so that whatever is wrong with it shows before any peer is involved.
func PrepareFolder(folder string) error {
	d, err := MakeDisk(folder)
	if err != nil {
		return err
	}
	return d.Close()
}

// MakeDisk opens a folder, which it makes if need be.
func MakeDisk(folder string) (Disk, error) {
	if err := os.MkdirAll(folder, 0o777); err != nil {
		return nil, err
	}
	return openDisk(folder)
}

func openDisk(folder string) (Disk, error) {
	root, err := os.OpenRoot(folder)
	return rootDisk{root}, err
}

func (d rootDisk) Open(name string, flag int, perm fs.FileMode) (Handle, error) {
	f, err := d.OpenFile(name, flag, perm)
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (d rootDisk) SyncFolder(name string) { safefile.SyncDir(d.Root, name) }

func (d rootDisk) Publish(temp, name string, replace bool) error {
	return safefile.Publish(d.Root, temp, name, replace)
}

// eachEntry reads a folder in batches, as it may be large.
func eachEntry(d Disk, folder string, each func(fs.DirEntry)) error {
	dir, err := d.Open(folder, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer dir.Close()
	for {
		entries, err := dir.ReadDir(256)
		for _, entry := range entries {
			each(entry)
		}
		if err == io.EOF { //nolint:errorlint // ReadDir does not wrap it
			return nil
		}
		if err != nil {
			return err
		}
	}
}
