package main

import "testing"

func TestDataOutputEscapesTheSameWhereverTheDataIsSplit(t *testing.T) {
	const data, want = "é€😀\r\nnext", "é€😀\nnext"
	for cut := range len(data) + 1 {
		var o dataOutput
		got := string(o.escape([]byte(data[:cut])))
		got += string(o.escape([]byte(data[cut:])))
		if got != want || !o.midLine {
			t.Errorf("split at %d: %q, with midLine %v", cut, got, o.midLine)
		}
	}
}
