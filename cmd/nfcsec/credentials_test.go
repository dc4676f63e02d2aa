package main

import (
	"errors"
	"io"
	"testing"

	"nfcsec/internal/config"
)

func TestPassphraseThatWasNotGivenIsNotRemembered(t *testing.T) {
	ask := (&app{console: newConsole(nil, io.Discard, io.Discard, false), cfg: new(config.Config)}).passphrase(t.Context())
	for try := range 2 {
		if _, err := ask("key"); !errors.Is(err, errNoTerminal) {
			t.Errorf("try %d: %v", try, err)
		}
	}
}
