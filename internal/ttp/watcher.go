package ttp

import (
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"nfcsec/internal/pki"
)

// staleAfter is how old a look at the files may be when a request is judged: a revocation counts
// from the very next attempt, and a flood does not turn into a flood of system calls.
const staleAfter = 10 * time.Millisecond

// watcher keeps a judge in step with the files of CAs and CRLs.
type watcher struct {
	caPaths, crlPaths []string
	log               *slog.Logger

	mu      sync.Mutex
	judge   *judge
	seen    []fs.FileInfo // nil for a missing file
	checked time.Time
}

func (w *watcher) stat() (infos []fs.FileInfo) {
	for _, path := range slices.Concat(w.caPaths, w.crlPaths) {
		info, _ := os.Stat(path)
		infos = append(infos, info)
	}
	return infos
}

func unchanged(a, b fs.FileInfo) bool {
	if a == nil || b == nil {
		return a == b
	}
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}

// load looks at the files before it reads them, so that a change in between shows next time.
func (w *watcher) load() error {
	w.seen = w.stat()
	trust, err := pki.LoadTrust(w.caPaths, w.crlPaths)
	if err == nil {
		w.judge = newJudge(trust)
	}
	return err
}

func (w *watcher) current() *judge { return w.refresh(false) }

func (w *watcher) refresh(force bool) *judge {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !force && time.Since(w.checked) < staleAfter {
		return w.judge
	}
	w.checked = time.Now()
	if !force && slices.EqualFunc(w.seen, w.stat(), unchanged) {
		return w.judge
	}
	if err := w.load(); err != nil {
		w.log.Error("reload failed; keeping the old CAs and CRLs", "error", err)
	} else {
		w.log.Info("reloaded", "cas", len(w.judge.trust.CAs), "crls", len(w.judge.trust.CRLs))
	}
	return w.judge
}
