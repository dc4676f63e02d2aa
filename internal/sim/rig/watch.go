package rig

import (
	"bytes"
	"net"
	"time"

	"nfcsec/internal/sim"
)

const watchGap = 10 * time.Millisecond

// watch calls changed at once, and then whenever a slot's card or plug changes, until done.
func watch(done <-chan struct{}, slot sim.Slot, changed func()) {
	var atr []byte
	plugs := -1
	for {
		nowATR, nowPlugs := slot.ATR(), slot.Plugged()
		if !bytes.Equal(nowATR, atr) || nowPlugs != plugs {
			atr, plugs = nowATR, nowPlugs
			changed()
		}
		select {
		case <-done:
			return
		case <-time.After(watchGap):
		}
	}
}

// notify tells a driver to look at its slot. One whose queue is full has been told already.
func notify(conn net.Conn, message []byte) {
	_ = conn.SetWriteDeadline(time.Now().Add(time.Second))
	_, _ = conn.Write(message)
}
