package transfer

import (
	"fmt"
	"io/fs"
	"path"
	"strings"
	"unicode"
	"unicode/utf8"
)

var errTooMany = fmt.Errorf("%w: a transfer is limited to %d items and %d bytes of names", ErrTooLarge, MaxItems, MaxNames)

// manifest is a list of items that is checked as it grows, at either end.
type manifest struct {
	items []*Item
	kinds map[string]Kind
	names int
	size  int64
}

func (m *manifest) add(it *Item) error {
	m.names, m.size = m.names+len(it.Name), m.size+it.Size
	if len(m.items) == MaxItems || m.names > MaxNames {
		return errTooMany
	}
	if len(m.items) > 0 && (!it.named() || !m.items[0].named()) {
		return violation("a stream or a text must travel alone")
	}
	if it.named() {
		if err := checkName(it.Name); err != nil {
			return err
		}
		if _, twice := m.kinds[it.Name]; twice {
			return fmt.Errorf("%w %q: it appears twice", ErrName, it.Name)
		}
		if parent := path.Dir(it.Name); parent != "." && m.kinds[parent] != Folder {
			return fmt.Errorf("%w %q: its folder is not part of the transfer", ErrName, it.Name)
		}
		if m.kinds == nil {
			m.kinds = map[string]Kind{}
		}
		m.kinds[it.Name] = it.Kind
	}
	m.items = append(m.items, it)
	return nil
}

// checkName accepts only a path that stays inside a folder and shows as what it is.
func checkName(name string) error {
	var why string
	switch bad := barred(name); {
	case len(name) > MaxName:
		name, why = name[:40]+"...", fmt.Sprintf("it is longer than the limit of %d bytes", MaxName)
	case bad != "":
		why = "it has " + bad
	case !fs.ValidPath(name) || name == ".":
		why = "it is not a plain relative path"
	case strings.HasPrefix(strings.ToLower(name), partialPrefix):
		why = "names that begin with " + partialPrefix + " are reserved for partial files"
	default:
		return nil
	}
	return fmt.Errorf("%w %q: %s", ErrName, name, why)
}

// barred describes the first character of a name that cannot travel, if there is one.
func barred(name string) string {
	for i, r := range name {
		switch {
		case r == utf8.RuneError && !strings.HasPrefix(name[i:], string(r)):
			return fmt.Sprintf("the byte 0x%02X, which is not UTF-8", name[i])
		case unicode.IsControl(r), unicode.Is(unicode.Bidi_Control, r):
			return fmt.Sprintf("the control character %+q (%U)", r, r)
		case r == '\\':
			return `a backslash (\)`
		}
	}
	return ""
}
