package transfer

import (
	"bytes"
	"fmt"
	"time"

	"nfcsec/internal/link"
)

// A receiver's disk may keep it for longer than the sender waits for a word. So while the sender is
// known to be waiting, for its turn or for a confirmation, the receiver tells it that it is busy.

// maxBusy is how long a sender lets a receiver be busy at a time.
const maxBusy = 10 * time.Minute

// startBusy sends a busy ENC now and then, if the framing has those, until the duplex is next used.
func (d *duplex) startBusy() {
	if !d.sendsBusy || d.stopBusy != nil {
		return
	}
	stop := make(chan struct{})
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			select {
			case <-stop:
				return
			case <-time.After(keepAlive):
			}
			if err := d.peer.Send(d.ctx, []byte{encBusy}); err != nil {
				return // the duplex's next call fails too
			}
		}
	}()
	d.stopBusy = func() {
		close(stop)
		<-stopped
	}
}

// endBusy gives the session back to the dialogue.
func (d *duplex) endBusy() {
	if d.stopBusy != nil {
		d.stopBusy()
		d.stopBusy = nil
	}
}

// confirmIfOwed comes before any other use of the session.
func (d *duplex) confirmIfOwed() {
	d.endBusy()
	if d.owesConfirmation {
		d.owesConfirmation = false
		_ = d.peer.Send(d.ctx, []byte{encConfirmation}) // the next call fails too, and the data was good
	}
}

// nextENC returns the data of the peer's next ENC that says more than that it is busy.
func (d *duplex) nextENC() ([]byte, error) {
	deadline := time.Now().Add(maxBusy)
	for time.Now().Before(deadline) {
		enc, err := nextData(d.ctx, d.peer)
		isBusy := d.acceptsBusy && bytes.Equal(enc, []byte{encBusy})
		if err != nil || !isBusy {
			return enc, err
		}
	}
	return nil, fmt.Errorf("%w: it has been busy for %v", link.ErrSilent, maxBusy)
}
