package main

import (
	"fmt"
	"strings"

	"nfcsec/internal/session"
)

// noteFallback tells the user of a fallback to other link settings, and names the flags that would
// start with them.
func (a *app) noteFallback(to, first session.LinkParams) {
	var changes, flags []string
	if to.Route != first.Route {
		changes = append(changes, fmt.Sprintf("the %s route", to.Route))
		flags = append(flags, "--route "+string(to.Route))
	}
	if to.Rate != 0 {
		changes = append(changes, speed(to.Rate))
		flags = append(flags, fmt.Sprint("--bitrate ", to.Rate))
	}
	if to.FrameSize != 0 {
		changes = append(changes, fmt.Sprintf("frames of %d bytes", to.FrameSize))
		flags = append(flags, fmt.Sprint("--frame-size ", to.FrameSize))
	}
	if len(changes) == 0 {
		a.warn("the link keeps breaking with all the link settings of this reader; trying the fastest again")
		return
	}
	a.warn("the link keeps breaking; changing to %s (%s starts there)", strings.Join(changes, " and "), strings.Join(flags, " "))
}
