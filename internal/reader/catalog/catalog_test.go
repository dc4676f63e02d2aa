package catalog

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "write the table of models into docs/reference/readers.md")

func TestModelAndDriverOfAName(t *testing.T) {
	for name, want := range map[string]struct {
		model  string
		driver Driver
	}{
		"ACS ACR122U PICC Interface 00 00":       {"ACR122U", ACR122},
		"ACS ACR122 0":                           {"ACR122U", ACR122},
		"ACS ACR 38U-CCID 00 00":                 {"Touchatag or ACR38U", ACR122},
		"    CCID USB Reader 0":                  {"Touchatag or ACR38U", ACR122},
		"ACS ACR1222 1S Dual Reader 00 00":       {"Other ACR122 models, AET65", ACR122},
		"ACS ACM1252 1S CL Reader PICC 0":        {"ACR1252U", Transparent},
		"ACS ACR1552 1S CL Reader PICC 0":        {"ACR1552U", Transparent},
		"SONY FeliCa Port/PaSoRi 4.0":            {"Sony RC-S300", Transparent},
		"Sony FeliCa Port/PaSoRi 3.0 0":          {"Other Sony PaSoRi models", Transparent},
		"Sony PaSoRi RC-S380":                    {"Sony RC-S380", Plain},
		"Sony PaSoRi RC-S330":                    {"Sony RC-S330", Transparent},
		"SCM Microsystems SCL3711 reader & NFC":  {"SCL3711", Plain},
		"HID OMNIKEY 5022 Smart Card Reader 0 0": {},
		"":                                       {},
	} {
		if model, driver := ModelOf(name).Name, DriverOf(name); model != want.model || driver != want.driver {
			t.Errorf("%q is the model %q, with the driver %q", name, model, driver)
		}
	}
}

func TestModelOfAUSBID(t *testing.T) {
	for _, m := range models {
		for _, id := range m.IDs {
			if got := ModelOf(id); got != m {
				t.Errorf("%s is the %s, want the %s", id, got.Name, m.Name)
			}
		}
	}
	for unknown, wantACS := range map[string]bool{"072f:9999": true, "ACS ACR9999 00 00": true, "076b:5022": false} {
		if got := ModelOf(unknown); got.Name != "" || got.ACS != wantACS {
			t.Errorf("%s: %+v", unknown, got)
		}
	}
}

func TestOtherPurpose(t *testing.T) {
	for name, want := range map[string]string{
		"ACS ACR122U 00 00":                   "",
		"ACS ACR122U 00 01":                   "a SAM slot",
		"ACS ACR1281 1S Dual PICC 00 01":      "",
		"ACS ACR1252 Dual Reader [SAM] 01 00": "a SAM slot",
		"ACS ACR1281 1S Dual Reader ICC 0":    "a contact slot",
		"Yubico YubiKey OTP+FIDO+CCID 00 00":  "a security key",
		"Generic Smart Card Reader 00 00":     "a contact card reader",
		"Generic NFC Smart Card Reader 00 00": "",
	} {
		if got := OtherPurpose(name); got != want {
			t.Errorf("%q: got %q, want %q", name, got, want)
		}
	}
}

const tableHead = "| Model | USB IDs | The driver that nfcsec tries first | On Linux, pcscd needs |\n|---|---|---|---|\n"

func docsRow(m *Model) string {
	ids := "(known by name)"
	if len(m.IDs) > 0 {
		ids = "`" + strings.Join(m.IDs, "`, `") + "`"
	}
	driver := "none in particular"
	if m.Driver != "" {
		driver = "`" + string(m.Driver) + "`"
	}
	return fmt.Sprintf("| %s | %s | %s | %s |\n", m.Name, ids, driver, linuxDrivers(m))
}

func linuxDrivers(m *Model) string {
	since := func(driver, version string) string {
		if version == "" {
			return driver
		}
		return driver + " " + version + " or later"
	}
	switch {
	case m.Unsupported:
		return "There is no driver"
	case len(m.IDs) == 0:
		return "A driver that lists the model"
	case m.ACS:
		return since("acsccid", m.ACSSince) + ", or " + since("libccid", m.LibCCIDSince)
	}
	return since("libccid", m.LibCCIDSince)
}

func TestDocsListTheModels(t *testing.T) {
	const path = "../../../docs/reference/readers.md"
	page, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	before, rest, found := strings.Cut(strings.ReplaceAll(string(page), "\r\n", "\n"), tableHead)
	if !found {
		t.Fatalf("%s has no table that begins with\n%s", path, tableHead)
	}
	rows, after, _ := strings.Cut(rest, "\n\n")
	var want strings.Builder
	for _, m := range models {
		want.WriteString(docsRow(m))
	}
	if *update {
		if err := os.WriteFile(path, []byte(before+tableHead+want.String()+"\n"+after), 0o666); err != nil {
			t.Fatal(err)
		}
		return
	}
	if rows+"\n" != want.String() {
		t.Errorf("run \"go test ./internal/reader/catalog -update\", since %s should have these rows:\n%s", path, &want)
	}
}
