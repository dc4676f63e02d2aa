package main

import (
	"fmt"
	"io"
	"runtime"
	"strconv"
	"strings"
	"time"

	"golang.org/x/term"
)

const (
	// redrawGap is the shortest time between two drawings of the progress.
	redrawGap = 100 * time.Millisecond
	// assumedColumns is the width of a terminal that does not report one, such as a serial console.
	assumedColumns = 80
	// A bar is left out if it would be narrower than minBarWidth.
	minBarWidth, maxBarWidth = 8, 25
	// eraseBelow is the ANSI code that erases from the cursor to the end of the screen.
	eraseBelow = "\x1b[J"
)

// progress is one line on standard error, drawn only on a terminal. The cursor rests at the start of
// that line, which it so finds again after a resize has wrapped it.
type progress struct {
	// terminal is nil while no progress is shown.
	terminal    io.Writer
	done, total int64
	inBytes     bool
	// base is how much was done at the time began. The rate of a resumed transfer leaves that out.
	base  int64
	began time.Time

	drawnAt time.Time
	// drawnWidth is the width of the line on the screen, or 0 if there is none.
	drawnWidth int
}

// showProgress draws bytes done; a negative total is unknown.
func (c *console) showProgress(done, total int64) { c.drawProgress(done, total, true) }

// drawProgress draws how much is done, in bytes or as a plain count.
func (c *console) drawProgress(done, total int64, inBytes bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	p := &c.progress
	now := time.Now()
	if done == total {
		p.end()
		return
	}
	beginsAnew := p.terminal == nil || total != p.total || done < p.base
	if beginsAnew {
		p.end()
		if !c.canShowProgress() {
			return
		}
		*p = progress{terminal: c.stderr, total: total, inBytes: inBytes, base: done, began: now}
	}
	p.done = done
	if now.Sub(p.drawnAt) >= redrawGap {
		p.draw(now)
	}
}

// canShowProgress reports whether a bar would be seen, and would not mix with other output.
func (c *console) canShowProgress() bool {
	if c.quiet || c.verbose {
		return false
	}
	dataOnTerminal := c.dataOnStdout && isTerminal(c.stdout)
	return isTerminal(c.stderr) && !dataOnTerminal
}

// endProgress removes the bar.
func (c *console) endProgress() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.progress.end()
}

func (p *progress) end() {
	p.clear()
	*p = progress{}
}

// clear makes room for other output. The next drawing brings the line back.
func (p *progress) clear() {
	if p.drawnWidth > 0 {
		p.replaceLine("", usableWidth(p.terminal))
	}
}

func (p *progress) draw(now time.Time) {
	width := usableWidth(p.terminal)
	p.replaceLine(p.line(now, width), width)
	p.drawnAt = now
}

// replaceLine covers the last line with spaces, which work on every terminal. Only a line that no
// longer fits needs an ANSI code, since the terminal may have wrapped it.
func (p *progress) replaceLine(line string, width int) {
	erase := ""
	if p.drawnWidth > width && runtime.GOOS != "windows" {
		erase = eraseBelow
	}
	_, _ = fmt.Fprintf(p.terminal, "\r%s%-*s\r", erase, min(p.drawnWidth, width), line)
	p.drawnWidth = len(line)
}

// usableWidth leaves out the last column, since some terminals wrap as soon as that is written.
func usableWidth(terminal io.Writer) int {
	columns := 0
	if f, ok := terminal.(descriptor); ok {
		columns, _, _ = term.GetSize(int(f.Fd()))
	}
	if columns <= 0 {
		columns = assumedColumns
	}
	return columns - 1
}

// line words the progress in ASCII, with as many details as fit the width. It is empty if none does.
func (p *progress) line(now time.Time, width int) string {
	elapsed := now.Sub(p.began)
	done := p.amount(p.done)
	perSecond := 0.0
	if elapsed > 0 {
		perSecond = float64(p.done-p.base) / elapsed.Seconds()
	}
	rate := ""
	if perSecond > 0 {
		rate = ", " + p.rate(perSecond)
	}
	if p.total <= 0 {
		return firstThatFits(width, fmt.Sprintf("%s%s [%s]", done, rate, wholeSeconds(elapsed.Seconds())), done+rate, done)
	}

	share := min(max(float64(p.done)/float64(p.total), 0), 1)
	percent := fmt.Sprintf("%3d%%", int(100*share))
	amounts := fmt.Sprintf(" (%s/%s%s)", done, p.amount(p.total), rate)
	times := ""
	if perSecond > 0 {
		left := float64(max(p.total-p.done, 0)) / perSecond
		times = fmt.Sprintf(" [%s:%s]", wholeSeconds(elapsed.Seconds()), wholeSeconds(left))
	}
	for _, details := range []string{amounts + times, " " + done + times, times, ""} {
		barWidth := min(width-len(percent+" ||"+details), maxBarWidth)
		if barWidth >= minBarWidth {
			filled := strings.Repeat("#", int(share*float64(barWidth)))
			return fmt.Sprintf("%s |%-*s|%s", percent, barWidth, filled, details)
		}
	}
	return firstThatFits(width, percent)
}

func firstThatFits(width int, lines ...string) string {
	for _, line := range lines {
		if len(line) <= width {
			return line
		}
	}
	return ""
}

func (p *progress) amount(n int64) string {
	if p.inBytes {
		return size(n)
	}
	return strconv.FormatInt(n, 10)
}

func (p *progress) rate(perSecond float64) string {
	if p.inBytes {
		return size(int64(perSecond)) + "/s"
	}
	return fmt.Sprintf("%.1f/s", perSecond)
}

// wholeSeconds words a time. A peer may announce any size, so the time left may be beyond a Duration.
func wholeSeconds(seconds float64) string {
	const limit = 1000 * time.Hour
	if seconds >= limit.Seconds() {
		return ">1000h"
	}
	return (time.Duration(seconds) * time.Second).String()
}
