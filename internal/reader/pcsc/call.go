package pcsc

import (
	"context"
	"errors"
	"time"
)

// ErrHung means that a call has not returned. No OS can interrupt it.
var ErrHung = errors.New("the reader has stopped answering")

// A call runs in a goroutine of its own, so that its caller can stop waiting.
type call[T any] struct {
	done     chan struct{}
	deadline time.Time
	overdue  error // what a wait past the deadline gets
	value    T
	err      error
}

func start[T any](limit time.Duration, overdue error, f func() (T, error)) *call[T] {
	c := &call[T]{done: make(chan struct{}), deadline: time.Now().Add(limit), overdue: overdue}
	go func() {
		defer close(c.done)
		c.value, c.err = f()
	}()
	return c
}

// finished reports whether the call has returned. A nil call counts as finished.
func (c *call[T]) finished() bool {
	if c == nil {
		return true
	}
	select {
	case <-c.done:
		return true
	default:
		return false
	}
}

func (c *call[T]) wait(ctx context.Context) (T, error) {
	var none T
	select {
	case <-c.done:
		return c.value, c.err
	case <-time.After(time.Until(c.deadline)):
		return none, c.overdue
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// drain waits for a call whose result nobody wants any more. It fails if the call is still running
// at its deadline, or if ctx has ended.
func (c *call[T]) drain(ctx context.Context) error {
	if c.finished() {
		return ctx.Err()
	}
	_, err := c.wait(ctx)
	if c.finished() {
		return ctx.Err()
	}
	return err
}
