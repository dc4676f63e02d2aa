package main

import (
	"context"
	"errors"
	"time"

	"nfcsec/internal/transfer"
)

const (
	// receiptWait is how long a single recv stays, once all is stored, for a sender that may not have
	// had its receipt.
	receiptWait = 15 * time.Second
	// receiptLateAfter is more than a receipt takes on a link that works.
	receiptLateAfter = 2 * time.Second
)

var errReceiptWaitOver = errors.New("the wait for the receipt is over")

// A receiptTimer bounds the wait for the receipt. That wait begins in the session that brought the
// data, since a Target may not notice that its peer has gone.
type receiptTimer struct {
	// ctx ends when receiptWait is over.
	ctx    context.Context
	cancel context.CancelCauseFunc
	// onLate, if set, is called after receiptLateAfter.
	onLate  func()
	running []*time.Timer
}

func newReceiptTimer(ctx context.Context) *receiptTimer {
	t := &receiptTimer{}
	t.ctx, t.cancel = context.WithCancelCause(ctx)
	return t
}

// start does nothing the second time.
func (t *receiptTimer) start() {
	if len(t.running) > 0 {
		return
	}
	t.running = append(t.running, time.AfterFunc(receiptWait, func() { t.cancel(errReceiptWaitOver) }))
	if t.onLate != nil {
		t.running = append(t.running, time.AfterFunc(receiptLateAfter, t.onLate))
	}
}

func (t *receiptTimer) stop() {
	for _, timer := range t.running {
		timer.Stop()
	}
}

func (t *receiptTimer) expired() bool { return errors.Is(context.Cause(t.ctx), errReceiptWaitOver) }

// receiveWithReceipt receives one transfer, and stays for another touch if its receipt was lost.
func (a *app) receiveWithReceipt(t *receiptTimer, e endpoint, job *transferJob, receiver *transfer.Receiver) error {
	defer t.stop()
	err := job.do(t.ctx, e)
	switch {
	case t.expired():
		a.notice("all is stored, but the sender may not have had the receipt")
		return nil
	case receiver.OwesReceipt():
		a.notice("the link broke before the receipt; touch again, so that the sender gets it")
		t.start()
		_ = job.do(t.ctx, e) // whatever comes of it, the files are stored
	}
	return err
}
