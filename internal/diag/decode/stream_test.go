package decode

import (
	"encoding/hex"
	"slices"
	"strings"
	"testing"
)

func TestStreamMessagesAreNamed(t *testing.T) {
	const (
		twoWay      = "6e6663736563" + "01" + "74"
		fingerprint = "ffffffffffffffffffffffffffffffff"
		token       = "000102030405060708090a0b0c0d0e0f"
		open        = twoWay + "01" + fingerprint + token + "000005"
		accept      = twoWay + "04" + "000005"
		receive     = "6e6663736563" + "02" + "72"
	)
	for name, tc := range map[string]struct {
		before        []string
		skipped       bool
		data          string
		want, problem string
	}{
		"open": {data: open + "6869",
			want: "stream=hello: open|version=1|fingerprint=" + fingerprint + "|stream key=" + token + "|flags=00|received=0|room=5|payload=6869"},
		"accept resume": {data: twoWay + "05" + token + "010700",
			want: "stream=hello: accept resume|version=1|proof=" + token + "|flags=01|received=7|room=0"},
		"decline to a transfer": {before: []string{receive}, data: twoWay + "03" + fingerprint,
			want: "stream=hello: decline|version=1|fingerprint=" + fingerprint},
		"turn":                  {before: []string{open, accept}, data: "06ac0200", want: "stream=turn|flags=06|received=300|room=0"},
		"accept is missing":     {before: []string{open}, skipped: true, data: "000000", want: "stream=turn|flags=00|received=0|room=0"},
		"transfer":              {before: []string{receive}, data: "000000"},
		"hello within raw data": {before: []string{"00"}, data: open},
		"later version":         {before: []string{open, "6e6663736563" + "02" + "74" + "04000000"}, data: "ff"},
		"short turn":            {before: []string{open, accept}, data: "0080", want: "stream=turn", problem: "turn is invalid"},
		"unknown kind":          {data: twoWay + "09", want: "stream=hello", problem: "hello is invalid"},
		"turn before accept":    {before: []string{open}, data: "000000", problem: "hello of the stream was due"},
		"other fingerprint": {data: twoWay + "03" + token,
			want: "stream=hello: decline|version=1|fingerprint=" + token, problem: "A has another fingerprint"},
	} {
		s := &session{verifier: verifier{skipped: tc.skipped}}
		_, _ = hex.Decode(s.fingerprint[:], []byte(fingerprint))
		var e *Entry
		for _, message := range slices.Concat(tc.before, []string{tc.data}) {
			data, _ := hex.DecodeString(message)
			e = &Entry{From: A}
			s.followStream(e, data)
		}
		var fields []string
		for _, f := range e.Fields {
			fields = append(fields, f.Name+"="+f.Value)
		}
		got := strings.Join(fields, "|")
		if got != tc.want || !strings.Contains(e.Problem, tc.problem) || (e.Problem == "") != (tc.problem == "") {
			t.Errorf("%s: got %q with the problem %q", name, got, e.Problem)
		}
	}
}
