package transfer

import (
	"encoding/binary"
	"fmt"
	"io/fs"
	"math"
	"path"
	"path/filepath"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/crypto/cryptobyte"
)

const (
	flagExecutable = 0x01 // in an item
	flagResumable  = 0x01 // in accept
	// maxItemSize keeps the sum of all sizes from overflowing.
	maxItemSize = math.MaxInt64 / MaxItems
)

func flagIf(set bool, flag byte) byte {
	if set {
		return flag
	}
	return 0
}

func (it Item) marshal() []byte {
	b := binary.BigEndian.AppendUint64([]byte{byte(it.Kind), flagIf(it.Executable, flagExecutable)}, uint64(it.Size))
	return append(append(b, it.Digest[:]...), it.Name...)
}

func parseItem(s cryptobyte.String) (Item, error) {
	var it Item
	var flags byte
	var size uint64
	if !s.ReadUint8((*byte)(&it.Kind)) || !s.ReadUint8(&flags) || !s.ReadUint64(&size) || !s.CopyBytes(it.Digest[:]) ||
		it.Kind > Text || size > maxItemSize || (it.Kind == Folder || it.Kind == Stream) && size != 0 || !it.named() && len(s) > 0 {
		return Item{}, violation("an item is invalid")
	}
	it.Name, it.Size, it.Executable = string(s), int64(size), flags&flagExecutable != 0
	return it, nil
}

func (it Item) named() bool { return it.Kind == File || it.Kind == Folder }

// holding is the start of a file that the receiver has already.
type holding struct {
	size   int64
	digest Digest
}

func (h holding) marshal(index int) []byte {
	return append(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(nil, uint32(index)), uint64(h.size)), h.digest[:]...)
}

func parseHolding(s cryptobyte.String, items []Item) (index int, h holding, err error) {
	var i uint32
	var size uint64
	if !s.ReadUint32(&i) || !s.ReadUint64(&size) || !s.CopyBytes(h.digest[:]) || !s.Empty() ||
		i >= uint32(len(items)) || items[i].Kind != File || size > uint64(items[i].Size) {
		return 0, h, violation("it claims to hold what was not offered")
	}
	h.size = int64(size)
	return int(i), h, nil
}

// checkName accepts only a path that stays inside a folder and shows as what it is.
func checkName(name string) error {
	var why string
	switch _, err := filepath.Localize(name); {
	case len(name) > MaxName:
		name, why = name[:40]+"...", fmt.Sprintf("it is longer than the limit of %d bytes", MaxName)
	case !utf8.ValidString(name):
		why = "it is not UTF-8"
	case strings.ContainsFunc(name, func(r rune) bool { return unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) }):
		why = "it has control characters"
	case !fs.ValidPath(name) || name == "." || strings.Contains(name, `\`):
		why = "it is not a plain relative path"
	case err != nil:
		why = "this system does not allow it"
	case strings.HasPrefix(strings.ToLower(name), partialPrefix):
		why = "it is reserved for partial transfers"
	default:
		return nil
	}
	return fmt.Errorf("%w %q: %s", ErrName, name, why)
}

var errTooMany = fmt.Errorf("%w: a transfer is limited to %d items and %d bytes of names", ErrTooLarge, MaxItems, MaxNames)

// manifest is a list of items that is checked as it grows, at either end.
type manifest struct {
	items []Item
	kinds map[string]Kind
	names int
	size  int64
}

func (m *manifest) add(it Item) error {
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
