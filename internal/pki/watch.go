package pki

import (
	"crypto/x509"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync"
	"time"
)

// staleAfter is how old a look at the files may be: a revocation counts from the very next
// attempt, and a flood of requests does not turn into a flood of system calls.
const staleAfter = 10 * time.Millisecond

const retryAfter = time.Second

// Watcher keeps a Trust in step with its files. If they go bad, it keeps the last good one.
type Watcher struct {
	caPaths, crlPaths []string
	ask               Passphrase
	reloaded          func(*Trust, error)

	mu      sync.Mutex
	trust   *Trust
	seen    []fs.FileInfo // nil for a file that is missing, or a pipe
	checked time.Time
	// failure is that of the last load, which is tried again: a chown may fix it without changing the file.
	failure error
	tried   time.Time
}

// Watch reads the files. reloaded is told of each later change, and given the Trust then in force.
// A passphrase is asked for only now, and never in the middle of a handshake.
func Watch(caPaths, crlPaths []string, ask Passphrase, reloaded func(*Trust, error)) (*Watcher, error) {
	w := &Watcher{caPaths: caPaths, crlPaths: crlPaths, reloaded: reloaded}
	known := map[string]string{}
	w.ask = func(path string) (passphrase string, err error) {
		firstLoad := w.trust == nil
		if firstLoad && ask != nil {
			known[path], err = ask(path)
		}
		return known[path], err
	}
	return w, w.load()
}

// FixedCAs returns a Watcher that trusts these CAs, and has no files.
func FixedCAs(cas []*x509.Certificate) *Watcher {
	return &Watcher{trust: newTrust(&Bundle{Certs: cas})}
}

func (w *Watcher) stat() (infos []fs.FileInfo) {
	for _, path := range slices.Concat(w.caPaths, w.crlPaths) {
		info, err := os.Stat(path)
		if err != nil || !info.Mode().IsRegular() {
			info = nil
		}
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
func (w *Watcher) load() error {
	w.seen = w.stat()
	trust, err := w.read()
	w.failure = err
	w.tried = time.Now()
	if err == nil {
		w.trust = trust
	}
	return err
}

// read turns a panic into an error, so that no change to the files can end a listener or a TTP.
func (w *Watcher) read() (trust *Trust, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %w", ErrFile, internalError(fmt.Sprint(cause)))
		}
	}()
	return LoadTrust(w.caPaths, w.crlPaths, w.ask)
}

// Current returns the Trust in force, after reading the files again if they have changed.
func (w *Watcher) Current() *Trust {
	w.mu.Lock()
	defer w.mu.Unlock()
	if time.Since(w.checked) < staleAfter {
		return w.trust
	}
	w.checked = time.Now()
	changed := !slices.EqualFunc(w.seen, w.stat(), unchanged)
	retryDue := w.failure != nil && time.Since(w.tried) >= retryAfter
	if changed {
		w.reload()
	} else if retryDue {
		// The failure has been reported, so only a success is news.
		if err := w.load(); err == nil {
			w.reloaded(w.trust, nil)
		}
	}
	return w.trust
}

// Reload reads the files again, changed or not.
func (w *Watcher) Reload() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.reloaded != nil { // fixed CAs have nothing to read
		w.reload()
	}
}

func (w *Watcher) reload() {
	err := w.load()
	w.reloaded(w.trust, err)
}
