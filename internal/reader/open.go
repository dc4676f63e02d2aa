package reader

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"nfcsec/internal/pause"
	"nfcsec/internal/reader/catalog"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/reader/serial"
	"nfcsec/internal/trace"
)

// UDPPrefix begins the name of the simulated air, udp:HOST:PORT.
const UDPPrefix = "udp:"

// A Host is a machine with readers: those of its PC/SC service, and those on its serial ports.
type Host struct {
	PCSC   pcsc.System
	Serial serial.Options
}

// InPCSC reports whether a spec means a PC/SC reader.
func InPCSC(spec string) bool {
	return !strings.HasPrefix(spec, UDPPrefix) && !strings.HasPrefix(spec, SerialPrefix)
}

// List identifies every PC/SC reader, and changes none.
func List(ctx context.Context, sys pcsc.System, tap trace.Tap) ([]Info, error) {
	names, err := pcsc.List(ctx, sys)
	infos := make([]Info, len(names))
	for i, name := range names {
		d, err := identify(ctx, sys, name, tap)
		if err == nil {
			infos[i] = d.Info
			d.Close()
		}
		infos[i].Index = i
		infos[i].Name = name
		infos[i].Err = err
	}
	return infos, cmp.Or(err, ctx.Err())
}

// Describe identifies the one reader that spec means, and leaves it as it was.
func Describe(ctx context.Context, host Host, spec string, tap trace.Tap) Info {
	d, err := Open(ctx, host, spec, tap)
	if err != nil {
		return Info{Index: -1, Name: spec, Err: err}
	}
	d.Close()
	return d.Info
}

// Open opens the reader that spec means: a name, a unique part of one, an index, serial:PORT or udp:HOST:PORT.
// The empty spec means the only usable reader.
func Open(ctx context.Context, host Host, spec string, tap trace.Tap) (*Device, error) {
	if address, ok := strings.CutPrefix(spec, UDPPrefix); ok {
		return openUDP(address, tap)
	}
	if port, ok := strings.CutPrefix(spec, SerialPrefix); ok {
		d, err := openSerial(ctx, host.Serial, port, tap)
		if err != nil {
			err = fmt.Errorf("%q: %w", spec, err)
		}
		return d, err
	}
	var name string
	var err error
	if spec == "" {
		name, err = onlyUsable(ctx, host.PCSC, tap)
	} else {
		name, err = resolve(ctx, host.PCSC, spec)
	}
	if err != nil {
		return nil, err
	}
	d, err := identify(ctx, host.PCSC, name, tap)
	if err != nil {
		return nil, fmt.Errorf("%q: %w", name, err)
	}
	return d, nil
}

// Matching returns the indexes of the names that a spec could mean.
func Matching(names []string, spec string) []int {
	if i := slices.Index(names, spec); i >= 0 {
		return []int{i}
	}
	if i, ok := index(spec); ok {
		if i >= len(names) {
			return nil
		}
		return []int{i}
	}
	var found []int
	for i, name := range names {
		if strings.Contains(strings.ToLower(name), strings.ToLower(spec)) {
			found = append(found, i)
		}
	}
	// A reader's SAM slot shares its model name.
	contactless := slices.DeleteFunc(slices.Clone(found), func(i int) bool { return catalog.OtherPurpose(names[i]) != "" })
	if len(contactless) > 0 || spec == "" {
		return contactless
	}
	return found
}

// maxReaders is the most that pcscd lists.
const maxReaders = 16

// index reads a spec as a place in the list. "00" or "122" is part of a name.
func index(spec string) (int, bool) {
	i, err := strconv.Atoi(spec)
	if err != nil || strconv.Itoa(i) != spec {
		return 0, false
	}
	return i, i >= 0 && i < maxReaders
}

func resolve(ctx context.Context, sys pcsc.System, spec string) (string, error) {
	names, err := pcsc.List(ctx, sys)
	if err != nil {
		return "", err
	}
	if len(names) == 0 {
		return "", ErrNoReader
	}
	switch found := Matching(names, spec); len(found) {
	case 1:
		return names[found[0]], nil
	case 0:
		what := fmt.Sprintf("none matches %q", spec)
		if spec == "" {
			what = "none is contactless"
		}
		all := make([]int, len(names))
		for i := range all {
			all[i] = i
		}
		return "", fmt.Errorf("%w: %s among %s", ErrNoMatch, what, listing(names, all))
	default:
		return "", fmt.Errorf("%w: %s", ErrSeveral, listing(names, found))
	}
}

func listing(names []string, indexes []int) string {
	var items []string
	for _, i := range indexes {
		items = append(items, fmt.Sprintf("%d %q", i, names[i]))
	}
	return strings.Join(items, ", ")
}

// Ranks order readers as the default, the best first. One that is at fault comes before those that
// have only APDUs, so that its fault is named and no other reader quietly takes its place.
const (
	rankDEP = iota
	rankFaulty
	rankEscapesOff
	rankContactless
	rankUnknown
	rankOtherPurpose
)

func (i Info) rank() int {
	switch {
	case errors.Is(i.Err, ErrUnsupported):
		return rankOtherPurpose
	case i.Err != nil:
		return rankFaulty
	case !i.OnlyAPDUs():
		return rankDEP
	case i.Limit != nil:
		return rankEscapesOff
	case catalog.SaysContactless(i.Name):
		return rankContactless
	}
	return rankUnknown
}

// Names returns the names of readers, in the same order.
func Names(infos []Info) []string {
	var names []string
	for _, info := range infos {
		names = append(names, info.Name)
	}
	return names
}

// onlyUsable picks the default reader. With none, it gives the cause that is most likely to be fixed.
func onlyUsable(ctx context.Context, sys pcsc.System, tap trace.Tap) (string, error) {
	infos, err := List(ctx, sys, tap)
	if err != nil {
		return "", err
	}
	if len(infos) == 0 {
		return "", ErrNoReader
	}
	best := slices.MinFunc(infos, func(a, b Info) int { return cmp.Compare(a.rank(), b.rank()) })
	var equals []int
	for i, info := range infos {
		if info.rank() == best.rank() {
			equals = append(equals, i)
		}
	}
	switch {
	case best.Err != nil:
		return "", fmt.Errorf("%q: %w", best.Name, best.Err)
	case len(equals) > 1:
		return "", fmt.Errorf("%w: %s", ErrSeveral, listing(Names(infos), equals))
	}
	return best.Name, nil
}

// A CardObserver is told why WaitForCard waits, once for each cause. Either field may be nil.
type CardObserver struct {
	// NoCard has the reader's name.
	NoCard func(name string)
	Held   func(why error)
}

// WaitForCard waits for a card on any PC/SC reader and takes it for this program alone. If another
// program still holds the reader at the deadline of ctx, that is the error.
func WaitForCard(ctx context.Context, sys pcsc.System, spec string, observer CardObserver) (*pcsc.Port, error) {
	name, err := resolve(ctx, sys, spec)
	if err != nil {
		return nil, err
	}
	var held error
	for ctx.Err() == nil {
		port, err := pcsc.Open(ctx, sys, name, pcsc.Exclusive)
		switch {
		case err == nil:
			return port, nil
		case CardGone(err):
			held = nil
			if observer.NoCard != nil {
				observer.NoCard(name)
				observer.NoCard = nil
			}
		case Held(err):
			held = fmt.Errorf("%q: %w", name, err)
			if observer.Held != nil {
				observer.Held(held)
				observer.Held = nil
			}
		case ctx.Err() == nil:
			return nil, fmt.Errorf("%q: %w", name, err)
		}
		_ = pause.For(ctx, cardGap)
	}
	if held != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return nil, held
	}
	return nil, ctx.Err()
}

// CardGone reports whether err means that no card is within reach.
func CardGone(err error) bool {
	return errors.Is(err, pcsc.ErrNoCard) || errors.Is(err, pcsc.ErrCardRemoved) || errors.Is(err, pcsc.ErrUnresponsiveCard)
}
