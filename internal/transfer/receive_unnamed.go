package transfer

import (
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"nfcsec/internal/safefile"
	"nfcsec/internal/transfer/item"
)

// UnnamedMode says what a Receiver does with a text or a stream.
type UnnamedMode int

const (
	// ToOutput writes it to Destination.Output as it comes.
	ToOutput UnnamedMode = iota
	// ToSpool keeps it in a private file, which becomes Transfer.Input once it is whole. If
	// Destination.Folder is empty, files go there too, one after another.
	ToSpool
	// ToFolder stores it in Destination.Folder under a fresh name, with the rights of any new file there.
	ToFolder
	// Refuse ends the transfer with ErrFilesOnly before any data moves.
	Refuse
)

// prepareDestination opens what takes the data of the offer. Output needs no opening.
func (r *Receiver) prepareDestination() error {
	first := r.items[0]
	hasFolder := r.to.Folder != ""
	switch {
	case first.Named() && hasFolder:
		return r.prepareStore()
	case r.to.Unnamed == ToSpool:
		return r.openSpool()
	case first.Named():
		return nil
	case r.to.Unnamed == Refuse:
		return fmt.Errorf("%w, and a %v was offered", ErrFilesOnly, first.Kind)
	case r.to.Unnamed == ToFolder && hasFolder:
		first.Name = freshName(first.Kind)
		first.Mode = 0o666
		first.Modified = time.Time{}
		return r.openStore(false, nil)
	}
	return nil
}

// freshName sorts by time. Its random part keeps a peer from taking the name first.
func freshName(kind Kind) string {
	extension := "bin"
	if kind == Text {
		extension = "txt"
	}
	now := time.Now().UTC().Format("20060102T150405Z")
	return fmt.Sprintf("%v-%s-%s.%s", kind, now, strings.ToLower(rand.Text()[:8]), extension)
}

// goesToOutput reports whether the data of the current offer cannot be taken back once it has come.
func (r *Receiver) goesToOutput() bool { return r.store == nil && r.spool == nil }

func (r *Receiver) openSpool() error {
	folder := r.to.Folder
	if folder == "" {
		folder = os.TempDir()
	} else if err := PrepareFolder(folder); err != nil {
		return spoolError(err)
	}
	spool, err := createTemporary(item.LocalPath(folder, item.ReservedPrefix+"spool-"+rand.Text()))
	if err != nil {
		return spoolError(err)
	}
	r.spool = spool
	return nil
}

// rewindSpool returns nil if there is none.
func (r *Receiver) rewindSpool() (*os.File, error) {
	spool := r.spool
	if spool == nil {
		return nil, nil
	}
	if _, err := spool.Seek(0, io.SeekStart); err != nil {
		return nil, spoolError(err)
	}
	return spool, nil
}

func (r *Receiver) closeSpool() {
	if r.spool != nil {
		r.spool.Close()
		r.spool = nil
	}
}

// spoolError returns the ErrStore for a failure of the spool, and nil for nil.
func spoolError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w the data in a temporary file: %w", ErrStore, safefile.Cause(err))
}
