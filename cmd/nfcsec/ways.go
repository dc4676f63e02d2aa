package main

import (
	"errors"
	"fmt"
	"strings"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
	"nfcsec/internal/session"
)

// steppedDown names the new way, and the flags that start with it.
func (a *app) steppedDown(to, first session.LinkParams) {
	var changes, flags []string
	add := func(change, flag string) { changes, flags = append(changes, change), append(flags, flag) }
	if to.Route != first.Route {
		add(fmt.Sprintf("the %s route", to.Route), "--route "+string(to.Route))
	}
	if to.Rate != 0 {
		add(speed(to.Rate), fmt.Sprint("--bitrate ", to.Rate))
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
	hintNoPeer    = "start the other end in the opposite --role, or both with --role auto, and hold the readers flat together; --timeout 0 waits for ever"
	hintOnlyAPDUs = "this reader links only in APDUs, so the other end must be an ACR122U or a PN532 with --role target, and an nfcsec that has the apdu route\n" +
		"hold the readers flat together; if this one still does not see it, pass --route apdu there"
	hintSharedLock = "two readers on one Mac may share a lock, so that the one that listens blocks the other; use two machines"
)

// noPeerHint says what else could be done with the reader at hand.
func (a *app) noPeerHint(e *session.NoPeerError) string {
	hint := hintNoPeer
	switch {
	case errors.Is(e, session.ErrUnstable):
		hint = hintUnstable
	case e.Blocked:
		return "something holds up this reader for seconds at a time; " + hintSharedLock
	case e.Reader.OnlyAPDUs():
		hint = hintOnlyAPDUs
	}
	if e.Reader.Limit != nil {
		hint += "\n" + a.limitFix(e.Reader)
	}
	if !reader.InPCSC(e.Reader.Name) {
		return hint
	}
	return a.onAMac(hint)
}

func (a *app) onAMac(hint string) string {
	if a.system.OS() == "darwin" {
		hint += "\n" + hintSharedLock
	}
	return hint
}

// speed is a link's rate in words. On the apdu route, most readers keep it to themselves.
func speed(rate link.Rate) string {
	if rate == 0 {
		return "a rate that the reader chose"
	}
	return fmt.Sprintf("%d kbit/s", rate)
}
