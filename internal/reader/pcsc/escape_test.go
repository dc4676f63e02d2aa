package pcsc

import (
	"errors"
	"testing"
)

func TestFindEscape(t *testing.T) {
	const listsEscape = "\x12\x04\x42\x33\x00\x12\x13\x04\x42\x00\x00\x07"
	type results = map[uint32]error // by control code; any other is unsupported
	for name, c := range map[string]struct {
		os, features string
		results      results
		want         uint32
		err          error
	}{
		"acsccid":                   {"linux", "", results{0x42000dac: nil, 0x42000001: nil}, 0x42000dac, nil},
		"libccid":                   {"linux", "", results{0x42000001: nil}, 0x42000001, nil},
		"a listed code comes first": {"linux", listsEscape, results{0x42000007: nil, 0x42000dac: nil}, 0x42000007, nil},
		"a truncated list":          {"linux", listsEscape[:11], results{0x42000001: nil}, 0x42000001, nil},
		"a listed code too short":   {"linux", "\x13\x02\x42\x00", results{0x42000001: nil}, 0x42000001, nil},
		"Windows":                   {"windows", "", results{0x3136b0: nil}, 0x3136b0, nil},
		"Windows's code on macOS":   {"darwin", "", results{0x3136b0: nil}, 0x3136b0, nil},
		"libccid's code on Windows": {"windows", "", results{0x42000001: nil}, 0, ErrNoEscapes},
		"libccid, locked":           {"linux", "", results{0x42000001: ErrNotTransacted}, 0, ErrEscapesOff},
		"Windows, locked":           {"windows", "", results{0x3136b0: ErrIncorrectFunction}, 0, ErrEscapesOff},
		"a failure of USB":          {"linux", listsEscape, results{0x42000007: ErrNotTransacted}, 0, ErrHung},
		"another failure":           {"linux", "", results{0x42000dac: ErrSharingViolation, 0x42000001: nil}, 0, ErrSharingViolation},
	} {
		var answered uint32
		sys := &fakeSystem{os: c.os, control: func(code uint32) ([]byte, error) {
			if code == ControlCode(c.os, 3400) {
				return []byte(c.features), nil
			}
			err, known := c.results[code]
			if !known {
				return nil, ErrUnsupported
			}
			answered = code
			return nil, err
		}}
		p := sys.mustOpen(t, Direct)
		if _, err := p.FindEscape(t.Context(), nil); !errors.Is(err, c.err) {
			t.Errorf("%s: %v", name, err)
		}
		if c.err != nil {
			continue
		}
		answered = 0
		if _, err := p.Send(t.Context(), nil); err != nil || answered != c.want {
			t.Errorf("%s: Send uses %#x: %v", name, answered, err)
		}
	}
}
