package stream

import (
	"errors"
	"fmt"
)

var (
	// ErrCut means that a stream stopped before both directions had ended. It comes with its cause.
	ErrCut = errors.New("the stream was cut")
	// ErrAborted is the cause of a cut that one of the two ends chose.
	ErrAborted = errors.New("the peer aborted it")
	// ErrPeerFailed takes the place of io.EOF if the peer's data came from a command that failed.
	ErrPeerFailed = errors.New("the peer's command failed")
	// ErrPeerClosed means that the peer reads no more, so that what was written is not all delivered.
	ErrPeerClosed = errors.New("the peer has stopped reading")
	// ErrBusy means that the peer takes no new stream now.
	ErrBusy = errors.New("the peer is waiting to resume another stream, and takes no new one")
	// ErrUnknownStream means that a peer came for a stream that this end does not have.
	ErrUnknownStream = errors.New("a peer came, but the two ends have no stream in common")
	// ErrNotStream means that the peer's first data was no hello of nfcsec.
	ErrNotStream = errors.New("the peer does not speak nfcsec's two-way stream")
	// ErrProtocol means that the peer broke the rules of the stream.
	ErrProtocol = errors.New("the peer broke the rules of the stream")
)

func violation(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrProtocol, fmt.Sprintf(format, args...))
}
