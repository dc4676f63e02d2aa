package main

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// A package may import only those in rows below its own.
var layers = [][]string{
	{"cmd/nfcsec"},
	{"config", "diag", "diag/conform", "diag/decode", "sim/rig/virtual-readers"},
	{"session", "transfer", "ttp", "sim/rig", "sim/passport"},
	{"reader", "sim", "pki", "card/sm", "sec/sectest"},
	{"reader/acr122", "reader/transparent", "reader/udp", "sec", "card/apdu"},
	{"reader/pn532", "reader/pcsc"},
	{"dep", "pdu", "link/linktest"},
	{"link"},
	{"trace"},
	{"text", "pdu/part1", "ber", "pause", "sec/aesmac", "sec/p192", "testenv"},
	{"safefile"},
}

func TestImportsRunOneWay(t *testing.T) {
	out, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "nfcsec/...").Output()
	if err != nil {
		t.Fatal(err)
	}
	layer := func(path string) int {
		name := strings.TrimPrefix(strings.TrimPrefix(path, "nfcsec/"), "internal/")
		return slices.IndexFunc(layers, func(row []string) bool { return slices.Contains(row, name) })
	}
	for line := range strings.Lines(string(out)) {
		paths := strings.Fields(line)
		for _, imported := range paths[1:] {
			if strings.HasPrefix(imported, "nfcsec/") && (layer(paths[0]) < 0 || layer(imported) <= layer(paths[0])) {
				t.Errorf("%s imports %s", paths[0], imported)
			}
		}
	}
}
