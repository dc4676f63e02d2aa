package main

import (
	"errors"
	"fmt"
	"strings"

	"nfcsec/internal/session"
)

// steppedDown names the new way, and the flags that start with it.
func (a *app) steppedDown(to, first session.Way) {
	var changes, flags []string
	add := func(change, flag string) { changes, flags = append(changes, change), append(flags, flag) }
	if to.Route != first.Route {
		add(fmt.Sprintf("the %s route", to.Route), "--route "+string(to.Route))
	}
	if to.Rate != 0 {
		add(fmt.Sprintf("%d kbit/s", to.Rate), fmt.Sprint("--bitrate ", to.Rate))
	}
	if to.FrameSize != 0 {
		add(fmt.Sprintf("frames of %d bytes", to.FrameSize), fmt.Sprint("--frame-size ", to.FrameSize))
	}
	if changes == nil {
		a.warn("the link keeps breaking in every way that this reader has; trying the first again")
		return
	}
	a.warn("the link keeps breaking; changing to %s (%s starts there)", strings.Join(changes, " and "), strings.Join(flags, " "))
}

const (
	hintUnstable = `hold the readers flat and still, a few millimetres apart, and away from metal; swap the roles with --role` + "\n" +
		`with both readers on one machine, "nfcsec selftest" finds the flags that work`
	hintNoPeer     = "start the other end in the opposite --role, or both with --role auto, and hold the readers flat together; --timeout 0 waits for ever"
	hintSharedLock = "two readers on one Mac may share a lock, so that the one that listens blocks the other; use two machines"
)

// noPeerHint says what else could be done with the reader at hand.
func (a *app) noPeerHint(e *session.NoPeerError) string {
	hints := []string{hintNoPeer}
	if errors.Is(e, session.ErrUnstable) {
		hints[0] = hintUnstable
	}
	if a.system.OS() == "darwin" && e.Reader.Driver != "udp" {
		hints = append(hints, hintSharedLock)
	}
	return strings.Join(hints, "\n")
}
