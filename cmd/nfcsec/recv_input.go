package main

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"nfcsec/internal/safefile"
	"nfcsec/internal/transfer/item"
)

// These begin the names of the copies of a command's input. No peer can send a name like the first,
// and a command's "*" does not match it.
const (
	queuedPrefix    = item.ReservedPrefix + "queued-"
	unhandledPrefix = "unhandled-"
)

// A commandInput is a whole text or stream that is due its command.
type commandInput struct {
	// file has no name, so nothing that an earlier command does to the folder can change it.
	file *os.File
	// folder takes the copies. If it is empty, the system's temporary folder does.
	folder string
	// backup is the path of the copy that a crash leaves behind, if there is one.
	backup string
}

// backUp makes the input outlast a crash, as its sender is about to be told that it is stored.
func (in *commandInput) backUp() (err error) {
	in.backup, err = in.storeCopy(queuedPrefix)
	return err
}

// keep stores the input for the user to handle, and returns its path.
func (in *commandInput) keep() (string, error) {
	backup := in.backup
	in.backup = ""
	if backup != "" {
		dir, name := filepath.Split(backup)
		path := dir + unhandledPrefix + strings.TrimPrefix(name, queuedPrefix)
		if os.Rename(backup, path) == nil {
			return path, nil
		}
	}
	return in.storeCopy(unhandledPrefix) // a command may have removed the backup
}

// close leaves nothing of the input, unless it was kept.
func (in *commandInput) close() {
	in.file.Close()
	if in.backup != "" {
		os.Remove(in.backup)
	}
}

// storeCopy writes all of the input to a private file with a fresh name.
func (in *commandInput) storeCopy(prefix string) (path string, err error) {
	info, err := in.file.Stat()
	if err != nil {
		return "", err
	}
	if in.folder != "" {
		_ = os.MkdirAll(in.folder, 0o777) // a command may have moved it away; CreateTemp reports a failure
	}
	to, err := os.CreateTemp(in.folder, prefix+time.Now().UTC().Format("20060102T150405Z")+"-*")
	if err != nil {
		return "", err
	}
	_, err = io.Copy(to, io.NewSectionReader(in.file, 0, info.Size()))
	err = cmp.Or(err, to.Sync(), to.Close())
	if err != nil {
		os.Remove(to.Name())
		return "", fmt.Errorf("%s: %w", to.Name(), safefile.Cause(err))
	}
	if dir, err := os.OpenRoot(filepath.Dir(to.Name())); err == nil {
		safefile.SyncDir(dir, ".")
		dir.Close()
	}
	return to.Name(), nil
}

// warnOfLeftInputs names the backups in a folder, which no later recv runs its command for.
func (a *app) warnOfLeftInputs(folder string) {
	entries, _ := os.ReadDir(folder)
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), queuedPrefix) {
			a.warn("%q holds a text or a stream for which the command of another recv has not finished; if that recv was killed, handle the file and remove it",
				filepath.Join(folder, entry.Name()))
		}
	}
}
