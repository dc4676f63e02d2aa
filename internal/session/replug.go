package session

import (
	"context"
	"fmt"
	"time"

	"nfcsec/internal/pause"
	"nfcsec/internal/reader"
)

const replugGap = 200 * time.Millisecond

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
