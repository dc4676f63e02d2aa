package main

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// A package may import only those in rows below its own.
var layers = [][]string{
	{"cmd/nfcsec", "nfcsec"},
	{"cmd/nfcsec/internal/explain"},
	{"config", "diag", "diag/conform", "diag/decode", "sim/rig/virtual-readers", "sim/rig/wine"},
	{"stream", "credential"},
	{"pki/pairing", "session", "transfer", "ttp", "sim/rig", "sim/passport"},
	{"transfer/store/storetest"},
	{"transfer/store", "transfer/pack"},
	{"transfer/item"},
	{"transfer/wire"},
	{"sim/board", "sim/ccid", "card/pace"},
	{"sim", "card/sm"},
	{"card/apdu", "card/pace/group"},
	{"reader", "pki", "sec/sectest"},
	{"reader/acr122", "reader/transparent", "reader/udp", "reader/serial", "reader/readertest", "sec"},
	{"reader/pn532", "reader/pcsc", "reader/catalog"},
	{"dep", "isodep", "pdu", "link/linktest"},
	{"stream/wire", "link", "trace/capture"},
	{"trace"},
	{"text", "pdu/part1", "ber", "pause", "hello", "derive", "command", "sec/aesmac", "sec/p192", "testenv"},
	{"safefile"},
}

// imports returns the packages of this module that each of them imports, named as in layers.
func imports(t *testing.T) map[string][]string {
	out, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "nfcsec/...").Output()
	if err != nil {
		t.Fatal(err)
	}
	all := map[string][]string{}
	for line := range strings.Lines(string(out)) {
		var names []string
		for _, path := range strings.Fields(line) {
			if name, ours := strings.CutPrefix(path, "nfcsec/"); ours || path == "nfcsec" {
				names = append(names, strings.TrimPrefix(name, "internal/"))
			}
		}
		all[names[0]] = names[1:]
	}
	return all
}

func TestImportsRunOneWay(t *testing.T) {
	layer := func(name string) int {
		return slices.IndexFunc(layers, func(row []string) bool { return slices.Contains(row, name) })
	}
	for name, imported := range imports(t) {
		for _, other := range imported {
			if layer(name) < 0 || layer(other) <= layer(name) {
				t.Errorf("%s imports %s", name, other)
			}
		}
	}
}

// Only drivers, and diagnosis of the carriers themselves, know how PDUs travel. The models share no
// code with what they test.
func TestCarriersAndDriversStayBehindTheirSeams(t *testing.T) {
	for name, imported := range imports(t) {
		folder, _, _ := strings.Cut(name, "/")
		for _, other := range imported {
			carrier := other == "dep" || other == "isodep"
			driver := strings.HasPrefix(other, "reader") && other != "reader/pcsc"
			knowsCarrier := carrier && folder != "reader" && folder != "diag"
			modelUsesDriver := driver && folder == "sim"
			if knowsCarrier || modelUsesDriver {
				t.Errorf("%s imports %s", name, other)
			}
		}
	}
}

func TestEveryPackageSaysWhatItIsFor(t *testing.T) {
	out, err := exec.Command("go", "list", "-f", `{{if not .Doc}}{{.ImportPath}}{{end}}`, "nfcsec/...").Output()
	if err != nil || strings.TrimSpace(string(out)) != "" {
		t.Errorf("%v; these have no package comment: %s", err, out)
	}
}

// A program that imports the protocol machine should not get a packet library with it.
func TestImportsOfSecLeaveOutCaptureFiles(t *testing.T) {
	out, err := exec.Command("go", "list", "-deps", "nfcsec/internal/sec").Output()
	if err != nil || strings.Contains(string(out), "gopacket") {
		t.Errorf("%v; sec depends on:\n%s", err, out)
	}
}
