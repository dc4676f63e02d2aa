package transfer

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// model is a real folder behind a strict stand-in for other file systems, and for a process that dies.
type model struct {
	disk
	t      *testing.T
	folder string

	dirty map[string]bool // files and folders that a power cut could harm
	read  int64           // bytes
	// mount is a folder on a file system of its own. In fat, or with "." everywhere, names are as on FAT.
	mount, fat string
	// The process dies in its lives-th change to the disk. After that, nothing it does has any effect.
	lives int
	dead  atomic.Bool
}

var errDead = errors.New("this process has been killed")

func (m *model) open(folder string) (_ disk, err error) {
	m.folder = folder
	m.disk, err = makeDisk(folder)
	return m, err
}

// step fails once the process is dead. If it dies in this very step, half of that gets done.
func (m *model) step(half func()) error {
	if m.lives--; m.lives == 0 {
		if m.dead.Store(true); half != nil {
			half()
		}
	}
	if m.dead.Load() {
		return errDead
	}
	return nil
}

func under(folder, name string) bool { return folder == "." || strings.HasPrefix(name, folder+"/") }

// resolve finds the name that FAT would use: one that is there already, or this one without its final dots.
func (m *model) resolve(name string) (string, error) {
	folder, base := path.Split(name)
	if !under(m.fat, name) || name == "." {
		return name, nil
	}
	if strings.ContainsAny(base, `"*:<>?|`) {
		return "", syscall.EINVAL
	}
	name = folder + strings.TrimRight(base, ".")
	_ = eachEntry(m.disk, path.Dir(name), func(entry fs.DirEntry) {
		// As on macOS, both spellings of é are one.
		if same := strings.NewReplacer("e\u0301", "é"); strings.EqualFold(same.Replace(folder+entry.Name()), same.Replace(name)) {
			name = folder + entry.Name()
		}
	})
	return name, nil
}

func (m *model) Open(name string, flag int, perm fs.FileMode) (file, error) {
	name, err := m.resolve(name)
	if err == nil && flag&os.O_CREATE != 0 {
		err = m.step(nil)
	}
	if err != nil {
		return nil, err
	}
	f, err := m.disk.Open(name, flag, perm)
	if err != nil {
		return nil, err
	}
	return &modelFile{f, m, name}, nil
}

func (m *model) Mkdir(name string, perm fs.FileMode) error {
	if err := m.step(nil); err != nil {
		return err
	}
	m.dirty[path.Dir(name)] = true
	return m.disk.Mkdir(name, perm)
}

func (m *model) RemoveAll(name string) error {
	if err := m.step(nil); err != nil {
		return err
	}
	delete(m.dirty, name)
	return m.disk.RemoveAll(name)
}

func (m *model) Chtimes(name string, accessed, modified time.Time) error {
	if err := m.step(nil); err != nil {
		return err
	}
	return m.disk.Chtimes(name, accessed, modified)
}

func (m *model) SyncFolder(name string) { delete(m.dirty, name) }

func (m *model) Publish(temp, name string, replace bool) error {
	if under(m.mount, temp) != under(m.mount, name) {
		return &os.LinkError{Op: "rename", Old: temp, New: name, Err: syscall.EXDEV}
	}
	if m.dirty[temp] {
		m.t.Errorf("%s gets its name before it is synced", name)
	}
	if err := m.step(func() { _ = os.Link(m.folder+"/"+temp, m.folder+"/"+name) }); err != nil {
		return err
	}
	name, _ = m.resolve(name)
	return m.disk.Publish(temp, name, replace)
}

type modelFile struct {
	file
	m    *model
	name string
}

func (f *modelFile) change(half func()) error {
	if err := f.m.step(half); err != nil {
		return err
	}
	if !strings.HasPrefix(path.Base(f.name), lockedPrefix) || !hasOneName(f) && f.named() {
		f.m.t.Errorf("%s is written to, and is not a partial file of this receiver alone", f.name)
	}
	f.m.dirty[f.name] = true
	return nil
}

func (f *modelFile) named() bool {
	return (&store{disk: f.m}).isAt(f.name, f)
}

func (f *modelFile) WriteAt(p []byte, offset int64) (int, error) {
	if err := f.change(func() { _, _ = f.file.WriteAt(p[:len(p)/2], offset) }); err != nil {
		return 0, err
	}
	return f.file.WriteAt(p, offset)
}

func (f *modelFile) Truncate(size int64) error {
	if err := f.change(nil); err != nil {
		return err
	}
	return f.file.Truncate(size)
}

func (f *modelFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.file.ReadAt(p, offset)
	f.m.read += int64(n)
	return n, err
}

func (f *modelFile) Sync() error {
	if err := f.m.step(nil); err != nil {
		return err
	}
	delete(f.m.dirty, f.name)
	return nil
}
