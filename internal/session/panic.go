package session

import (
	"errors"
	"fmt"
)

// ErrPanic means that a bug ended one session. The Endpoint can go on with the next.
var ErrPanic = errors.New("a bug in nfcsec ended this session")

// recoverInto is deferred around the code that reads a peer's messages, so that no peer can end a
// listener by finding a bug there.
func recoverInto(err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("%w: %v", ErrPanic, cause)
	}
}
