package config

import (
	"errors"
	"strings"
	"testing"
)

func TestWindowsPathInDoubleQuotesIsReadAsTyped(t *testing.T) {
	for written, want := range map[string]string{
		`"D:\new\temp"`:         `D:\new\temp`,
		`"C:\Users\ann\k.psk"`:  `C:\Users\ann\k.psk`,
		`"C:\Program Files\x1"`: `C:\Program Files\x1`,
		`"D:\x64\"`:             `D:\x64\`,
		`"D:\"`:                 `D:\`,
		`".\new"`:               `.\new`,
		`"\\server\new"`:        `\\server\new`,
		`"D:\\new\\temp"`:       `D:\new\temp`,
		`"\\\\server\\new"`:     `\\server\new`,
		`'D:\new\temp'`:         `D:\new\temp`,
	} {
		for name, content := range map[string]string{
			"c.yaml": "out: " + written + "\nca: [a, " + written + "]\n",
			"c.toml": "out = " + written + "\nca = ['a', " + written + "]\n",
		} {
			v, _, err := parse(name, content)
			if err != nil {
				t.Errorf("%s in %s: %v", written, name, err)
			} else if v.GetString("out") != want || v.GetStringSlice("ca")[1] != want {
				t.Errorf("%s in %s became %q", written, name, v.AllSettings())
			}
		}
	}
}

func TestWindowsPathThatIsAmbiguousBlamesTheBackslash(t *testing.T) {
	for _, content := range []string{`out: "in\new"`, `out: "in\Public"`, `out: "in\Users"`, `out = "in\temp"`, `out = "in\keys"`} {
		if _, err := load(t, "config", content, nil); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), "backslash") {
			t.Errorf("%s: %v", content, err)
		}
	}
}
