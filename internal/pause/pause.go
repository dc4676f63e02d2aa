// Package pause sleeps in a way that an interrupt can end.
package pause

import (
	"context"
	"time"
)

// For waits for d, which may be negative, and fails if ctx has ended.
func For(ctx context.Context, d time.Duration) error {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// InterruptLag is how much later than the producer of its input this process may learn of a signal.
// Until it has passed, the end of that input may be no real end.
const InterruptLag = 100 * time.Millisecond
