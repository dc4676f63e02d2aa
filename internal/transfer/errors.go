package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"nfcsec/internal/link"
	"nfcsec/internal/safefile"
	"nfcsec/internal/text"
)

var (
	ErrNotFramed = errors.New("the peer does not use nfcsec's transfer framing")
	ErrSameSide  = errors.New("both ends want to do the same")
	ErrDigest    = errors.New("the file is not the one that was offered")
	ErrChanged   = errors.New("changed while it was being sent")
	ErrMissing   = errors.New("the sender could not read all that it offered")
	ErrOtherPeer = errors.New("another peer came than the one that this transfer began with")
	ErrFilesOnly = errors.New("the receiver takes only files and folders")
	// ErrSource means that what was named cannot be sent.
	ErrSource = errors.New("cannot send")

	// errCannotRestart means that data has gone where it cannot be taken back, and that the peer no
	// longer holds the duplex that brought it.
	errCannotRestart = fmt.Errorf("%w, and the peer cannot go on where it broke off", link.ErrLost)
)

// Reason is why a receiver refuses.
type Reason byte

const (
	CannotStore Reason = iota
	NameTaken
	OverLimit
	BadName
	FilesOnly
)

// reasonFor returns the Reason for an error that is a refusal of the offer.
func reasonFor(err error) (reason Reason, isRefusal bool) {
	switch {
	case errors.Is(err, ErrStore):
		return CannotStore, true
	case errors.Is(err, ErrExists):
		return NameTaken, true
	case errors.Is(err, ErrTooLarge):
		return OverLimit, true
	case isAny(err, ErrName, ErrUnfit):
		return BadName, true
	case errors.Is(err, ErrFilesOnly):
		return FilesOnly, true
	}
	return 0, false
}

// A RefusedError is the receiver's authenticated refusal.
type RefusedError struct {
	Reason Reason
	Text   string // untrusted
}

func (e *RefusedError) Error() string {
	return fmt.Sprintf("the peer refused: %s", text.Escape(e.Text))
}

// sourceError returns the ErrSource for a failure to read what is at path.
func sourceError(path string, err error) error {
	if errors.Is(err, context.Canceled) {
		return err
	}
	return fmt.Errorf("%w %s: %v", ErrSource, path, safefile.Cause(err)) //nolint:errorlint // whatever the cause, it is local
}

// outputError returns the ErrStore for a failure of an Output, and nil for nil.
func outputError(err error) error {
	if err == nil || errors.Is(err, context.Canceled) {
		return err
	}
	return fmt.Errorf("%w the output: %w", ErrStore, safefile.Cause(err))
}

// isAny reports whether err is one of the kinds.
func isAny(err error, kinds ...error) bool {
	return slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
}
