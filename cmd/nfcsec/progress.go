package main

import (
	"time"

	"github.com/schollz/progressbar/v3"
)

// progress is a bar on standard error, drawn only on a terminal.
type progress struct {
	bar         *progressbar.ProgressBar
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

func (c *console) drawProgress(done, total int64, inBytes bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	p := &c.progress
	if p.bar == nil || total != p.total || done < p.base {
		if c.quiet || c.verbose || c.dataOnStdout && isTerminal(c.stdout) || done == total || !isTerminal(c.stderr) {
			return
		}
		p.clear()
		// The bar covers what is left, so that the rate of a resumed transfer is true.
		*p = progress{base: done, total: total}
		p.bar = progressbar.NewOptions64(max(total-done, -1),
			progressbar.OptionSetWriter(c.stderr), progressbar.OptionShowBytes(inBytes), progressbar.OptionShowCount(),
			progressbar.OptionSetWidth(25), progressbar.OptionThrottle(100*time.Millisecond),
			progressbar.OptionSetSpinnerChangeInterval(0), progressbar.OptionClearOnFinish())
	}
	p.drawn = true
	_ = p.bar.Set64(done - p.base)
}

func (c *console) endProgress() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.progress.clear()
	c.progress = progress{}
}
