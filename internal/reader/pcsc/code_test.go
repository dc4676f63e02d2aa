package pcsc

import "testing"

func TestCodeKeepsItsNumberAndAddsItsMeaning(t *testing.T) {
	for result, want := range map[dword]string{
		0x8010000c: "no card is on the reader (0x8010000C)",
		0x80100022: "the driver does not know the control code (0x8010001F)",
		1617:       "PC/SC error (0x00000651)",
	} {
		if err := check(result); err == nil || err.Error() != want {
			t.Errorf("%#x: %v", result, err)
		}
	}
	if err := check(0); err != nil {
		t.Error(err)
	}
}
