package item

import (
	"errors"
	"strings"
	"testing"

	"nfcsec/internal/transfer/wire"
)

func TestCheckNameTellsTheReplacementCharacterFromABadByte(t *testing.T) {
	if err := CheckName("\ufffd"); err != nil {
		t.Error(err)
	}
	if err := CheckName("caf\xe9"); !errors.Is(err, ErrName) || !strings.Contains(err.Error(), "0xE9") {
		t.Error(err)
	}
}

func TestListChecksAnItemAgainstThoseBeforeIt(t *testing.T) {
	folder := Item{Kind: Folder, Name: "d"}
	file := Item{Kind: File, Name: "d"}
	for name, tc := range map[string]struct {
		first, second Item
		want          error
	}{
		"a file in its folder":  {folder, Item{Name: "d/f"}, nil},
		"a file in a file":      {file, Item{Name: "d/f"}, ErrName},
		"a file with no folder": {folder, Item{Name: "e/f"}, ErrName},
		"one name twice":        {folder, file, ErrName},
		"a text after a file":   {file, Item{Kind: Text}, wire.ErrFraming},
		"a file after a stream": {Item{Kind: Stream}, file, wire.ErrFraming},
	} {
		var list List
		if err := list.Add(&tc.first); err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if err := list.Add(&tc.second); !errors.Is(err, tc.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
