package session

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nfcsec/internal/pause"
	"nfcsec/internal/reader"
	"nfcsec/internal/reader/pcsc"
)

const replugGap = 200 * time.Millisecond

// unplugged reports whether err means that the reader has gone, and may come back. Windows stops
// its service with the last reader.
func unplugged(err error) bool {
	return slices.ContainsFunc([]error{
		pcsc.ErrReaderUnavailable, pcsc.ErrUnknownReader, pcsc.ErrInvalidHandle,
		pcsc.ErrNoService, pcsc.ErrServiceStopped, pcsc.ErrCommunication,
	}, func(kind error) bool { return errors.Is(err, kind) })
}

// awaitReader opens the reader when it is back, or at the deadline says why it cannot.
func (e *Endpoint) awaitReader(ctx context.Context, w *waiting) error {
	for {
		if err := pause.For(ctx, replugGap); err != nil {
			return err
		}
		switch err := e.Open(ctx); {
		case !reader.Faulty(err):
			return err
		case !w.deadline.IsZero() && time.Now().After(w.deadline):
			return fmt.Errorf("the reader did not come back within %v: %w", e.Timeout, err)
		}
	}
}
