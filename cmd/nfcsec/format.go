package main

import (
	"encoding/hex"
	"fmt"
	"strings"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/link"
)

// This file words single values for the user.

// hexBytes is lower-case hex, in JSON too.
type hexBytes []byte

func (b hexBytes) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, b), nil }
func (b hexBytes) String() string               { return hex.EncodeToString(b) }

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

// size words a number of bytes in decimal units.
func size(n int64) string {
	if n < 1000 {
		return fmt.Sprintf("%d B", n)
	}
	const roundsToThousand = 999.95
	value := float64(n) / 1000
	for _, unit := range []string{"kB", "MB", "GB"} {
		if value < roundsToThousand {
			return fmt.Sprintf("%.1f %s", value, unit)
		}
		value /= 1000
	}
	return fmt.Sprintf("%.1f TB", value)
}

// speed words a link's rate. On the apdu route, most readers do not report it.
func speed(rate link.Rate) string {
	if rate == 0 {
		return "a rate that the reader chose"
	}
	return fmt.Sprintf("%d kbit/s", rate)
}

// join lists items with commas.
func join[T any](items []T) string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = fmt.Sprint(item)
	}
	return strings.Join(words, ", ")
}

// quoted writes a path so that it can be pasted into a command line.
func quoted(path string) string { return explain.Quoted(path) }
