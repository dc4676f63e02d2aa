package safefile

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

func TestResolveTakesNoNewFileForABrokenLink(t *testing.T) {
	dir := t.TempDir()
	for i := range 500 {
		path := filepath.Join(dir, fmt.Sprint(i))
		written := make(chan error, 1)
		go func() { written <- os.WriteFile(path, nil, 0o600) }()
		for len(written) == 0 {
			if _, err := Resolve(path); err != nil {
				t.Fatal(err)
			}
		}
		if err := <-written; err != nil {
			t.Fatal(err)
		}
	}
}
