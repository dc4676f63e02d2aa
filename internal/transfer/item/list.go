package item

import (
	"fmt"
	"io/fs"
	"path"
	"strings"
	"unicode"
	"unicode/utf8"

	"nfcsec/internal/transfer/wire"
)

// ReservedPrefix begins the names of a receiver's partial files, so no item's name may begin with it.
const ReservedPrefix = ".nfcsec-"

// ErrTooMany is the ErrTooLarge for MaxItems and MaxNames.
var ErrTooMany = fmt.Errorf("%w: a transfer is limited to %d items and %d bytes of names", ErrTooLarge, MaxItems, MaxNames)

// List is the items of one transfer. It is checked as it grows, at either end.
type List struct {
	Items []*Item
	Size  int64 // of all items together

	kinds     map[string]Kind // by name
	nameBytes int
}

// Add appends an item, unless it is past a limit or does not fit with those before it.
func (l *List) Add(it *Item) error {
	l.nameBytes += len(it.Name)
	l.Size += it.Size
	if len(l.Items) == MaxItems {
		return ErrTooMany
	}
	if l.nameBytes > MaxNames {
		return ErrTooMany
	}
	if len(l.Items) > 0 {
		bothNamed := it.Named() && l.Items[0].Named()
		if !bothNamed {
			return wire.Violation("a stream or a text must travel alone")
		}
	}
	if it.Named() {
		if err := l.addName(it); err != nil {
			return err
		}
	}
	l.Items = append(l.Items, it)
	return nil
}

func (l *List) addName(it *Item) error {
	if err := CheckName(it.Name); err != nil {
		return err
	}
	if _, twice := l.kinds[it.Name]; twice {
		return fmt.Errorf("%w %q: it appears twice", ErrName, it.Name)
	}
	if parent := path.Dir(it.Name); parent != "." && l.kinds[parent] != Folder {
		return fmt.Errorf("%w %q: its folder is not part of the transfer", ErrName, it.Name)
	}
	if l.kinds == nil {
		l.kinds = map[string]Kind{}
	}
	l.kinds[it.Name] = it.Kind
	return nil
}

// Finish frees the memory that only Add needs. Add must not be called after it.
func (l *List) Finish() { l.kinds = nil }

// CheckName accepts only a path that stays inside a folder and shows as what it is.
func CheckName(name string) error {
	unusable := func(name, why string) error { return fmt.Errorf("%w %q: %s", ErrName, name, why) }
	if len(name) > MaxName {
		return unusable(name[:40]+"...", fmt.Sprintf("it is longer than the limit of %d bytes", MaxName))
	}
	if character := forbiddenCharacter(name); character != "" {
		return unusable(name, "it has "+character)
	}
	if !fs.ValidPath(name) || name == "." {
		return unusable(name, "it is not a plain relative path")
	}
	if strings.HasPrefix(strings.ToLower(name), ReservedPrefix) {
		return unusable(name, "names that begin with "+ReservedPrefix+" are reserved for partial files")
	}
	return nil
}

// forbiddenCharacter describes the first character of a name that cannot travel, if there is one.
func forbiddenCharacter(name string) string {
	for i, r := range name {
		notUTF8 := r == utf8.RuneError && !strings.HasPrefix(name[i:], string(r))
		switch {
		case notUTF8:
			return fmt.Sprintf("the byte 0x%02X, which is not UTF-8", name[i])
		case unicode.IsControl(r), unicode.Is(unicode.Bidi_Control, r):
			return fmt.Sprintf("the control character %+q (%U)", r, r)
		case r == '\\':
			return `a backslash (\)`
		}
	}
	return ""
}
