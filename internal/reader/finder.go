package reader

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/trace"
)

// watchGap is how often the list of readers is read while a reader waits for peers.
const watchGap = time.Second

// numbering is what a system adds to a name to tell readers apart. pcscd follows it with the slot.
var numbering = regexp.MustCompile(` [0-9A-F]{2}( [0-9A-F]{2})$| \(?\d+\)?$`)

func unnumbered(name string) string { return numbering.ReplaceAllString(name, "$1") }

// A Finder opens the same reader more than once. After a replug its index may be another reader's, and
// the number in its name may be new.
type Finder struct {
	name string // as last opened
	// others were listed while it worked, and have not been seen to leave.
	others []string
}

// Open is like the function, but after one success it looks for that same reader.
func (f *Finder) Open(ctx context.Context, host Host, spec string, tap trace.Tap) (*Device, error) {
	if !InPCSC(spec) {
		return Open(ctx, host, spec, tap)
	}
	d, err := f.reopen(ctx, host.PCSC, tap)
	// A spec that describes a reader, and not its place in the list, may now fit another.
	_, byIndex := index(spec)
	mayFitAnother := !byIndex && errors.Is(err, pcsc.ErrReaderUnavailable)
	firstTime := f.name == ""
	if firstTime || mayFitAnother {
		d, err = Open(ctx, host, spec, tap)
	}
	if err != nil {
		return nil, err
	}
	f.name = d.Name
	f.others, _ = pcsc.List(ctx, host.PCSC)
	for key, connect := range d.connectors {
		d.connectors[key] = f.watching(host.PCSC, connect)
	}
	return d, nil
}

// watching keeps the list of others fresh while a reader waits for peers.
func (f *Finder) watching(sys pcsc.System, connect connector) connector {
	due := time.Now().Add(watchGap)
	return func(ctx context.Context, opts link.Options) (*link.Conn, error) {
		if time.Now().Before(due) {
			return connect(ctx, opts)
		}
		due = time.Now().Add(watchGap)
		names, listErr := pcsc.List(ctx, sys)
		conn, err := connect(ctx, opts)
		if listErr == nil && !Faulty(err) { // the reader still worked, so no name in the list was its new one
			f.others = names
		}
		return conn, err
	}
}

func (f *Finder) reopen(ctx context.Context, sys pcsc.System, tap trace.Tap) (*Device, error) {
	candidates, err := f.Look(ctx, sys)
	if err != nil {
		return nil, err
	}
	err = fmt.Errorf("%q: %w", f.name, pcsc.ErrReaderUnavailable)
	for _, name := range candidates {
		// Of several that came back together, another program may have taken its own.
		var d *Device
		d, err = Open(ctx, Host{PCSC: sys}, name, tap)
		if !errors.Is(err, pcsc.ErrSharingViolation) {
			return d, err
		}
	}
	return nil, err
}

// Look returns the names that the reader may have now. It should be called as soon as the reader
// fails, before it can come back under a number that another has left free.
func (f *Finder) Look(ctx context.Context, sys pcsc.System) ([]string, error) {
	if f.name == "" {
		return nil, nil
	}
	names, err := pcsc.List(ctx, sys)
	if err != nil {
		return nil, err
	}
	f.others = slices.DeleteFunc(f.others, func(name string) bool { return !slices.Contains(names, name) })
	if slices.Contains(names, f.name) {
		return []string{f.name}, nil
	}
	return slices.DeleteFunc(names, func(name string) bool {
		otherModel := unnumbered(name) != unnumbered(f.name)
		stayedAttached := slices.Contains(f.others, name)
		return otherModel || stayedAttached
	}), nil
}
