package main

import (
	"io"
	"time"

	"github.com/schollz/progressbar/v3"
)

// progress is a bar on standard error, drawn only on a terminal.
type progress struct {
	bar *progressbar.ProgressBar
	// base is how much was done when the bar began.
	base, total int64
	drawn       bool
}

func (p *progress) clear() {
	if p.drawn {
		_ = p.bar.Clear()
		p.drawn = false
	}
}

// showProgress draws bytes done; a negative total is unknown.
func (c *console) showProgress(done, total int64) { c.drawProgress(done, total, true) }

// drawProgress draws how much is done, in bytes or as a plain count.
func (c *console) drawProgress(done, total int64, inBytes bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	p := &c.progress
	needsNewBar := p.bar == nil || total != p.total || done < p.base
	if needsNewBar {
		if done == total || !c.canShowProgress() {
			return
		}
		p.clear()
		// The bar covers what is left, so that the rate of a resumed transfer is true.
		left := max(total-done, -1)
		*p = progress{bar: newBar(c.stderr, left, inBytes), base: done, total: total}
	}
	p.drawn = true
	_ = p.bar.Set64(done - p.base)
}

// canShowProgress reports whether a bar would be seen, and would not mix with other output.
func (c *console) canShowProgress() bool {
	if c.quiet || c.verbose {
		return false
	}
	dataOnTerminal := c.dataOnStdout && isTerminal(c.stdout)
	return isTerminal(c.stderr) && !dataOnTerminal
}

// newBar returns a bar for that total, or a spinner if it is -1.
func newBar(w io.Writer, total int64, inBytes bool) *progressbar.ProgressBar {
	return progressbar.NewOptions64(total,
		progressbar.OptionSetWriter(w),
		progressbar.OptionShowBytes(inBytes),
		progressbar.OptionShowCount(),
		progressbar.OptionSetWidth(25),
		progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionSetSpinnerChangeInterval(0),
		progressbar.OptionClearOnFinish())
}

// endProgress removes the bar.
func (c *console) endProgress() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.progress.clear()
	c.progress = progress{}
}
