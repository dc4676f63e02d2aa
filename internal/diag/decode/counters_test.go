package decode

import (
	"encoding/hex"
	"slices"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/sec/sectest"
	"nfcsec/internal/trace"
	"nfcsec/internal/trace/capture"
)

type knownENC struct {
	from      Party
	data, pdu string
}

// These follow the handshake of pid1-sch. Each direction has its own counter, from an IV with its
// writer's nonce first. They were computed in Python, with the AES of pyca/cryptography.
var (
	textByDirection = []knownENC{
		{A, "a question of two blocks", "1400000100001810faf269088c5673481b7f08faaa17ec84619a477d4e5224ceb176b6eac55d14d834023c"},
		{B, "and its answer", "1400000200000e32795f21534361b2be543dfa2b39b351d90735b6a00dcb975edd"},
		{A, "the second question", "1400000300001333a1aaa8aa616f11c246391aea7a396150fd0294c57b756298807edb7273c1"},
		{B, "\x00\x01\x02", "1400000400000354a300c915e4b30b08559985480a5a"},
	}
	shortByDirection = []knownENC{
		{A, "ping", "1400000100000401b3ed7b5f0ee2b7a15e36bda8bc7b93"},
		{B, "pong", "1400000200000423785566908df5d99dd16d6d748537c9"},
		{B, "more", "1400000300000439cd700ccdda138b7ec960ca845110c0"},
	}
)

// handshakeEvents is how many events of a recording come before its first ENC.
const handshakeEvents = 6

func afterPID1Handshake(encs []knownENC) ([]trace.Event, capture.Keys) {
	events, keys := recording(sectest.Named("pid1-sch"))
	events = events[:handshakeEvents]
	for _, enc := range encs {
		data, _ := hex.DecodeString(enc.pdu)
		events = append(events, trace.Event{Time: events[0].Time, Layer: trace.PDU, Out: enc.from == A, Data: data})
	}
	return events, keys
}

func TestCountersForEachDirectionAreFoundByTheirText(t *testing.T) {
	var want []string
	for _, enc := range textByDirection {
		want = append(want, hex.EncodeToString([]byte(enc.data)))
	}
	events, keys := afterPID1Handshake(textByDirection)
	problem, values := explain(events, keys)
	const wantProblem = "8: EncData is readable only under another reading; B seems to use an IV for each direction"
	if !strings.HasPrefix(problem, wantProblem) || !slices.Equal(values["data"], want) {
		t.Errorf("%s: the data is %q", problem, values["data"])
	}

	// Pasted hex does not show the writers, so the last ENC, which is not text, stays unreadable.
	for i := range events {
		events[i].Time = time.Time{}
	}
	problem, values = explain(events, keys)
	if !strings.HasPrefix(problem, wantProblem) || !slices.Equal(values["data"][:3], want[:3]) {
		t.Errorf("pasted: %s: the data is %q", problem, values["data"])
	}
}

func TestCountersInDoubtShowBothReadingsOnce(t *testing.T) {
	problem, values := explain(afterPID1Handshake(shortByDirection))
	if want := []string{hex.EncodeToString([]byte("pong"))}; problem != "" || !slices.Equal(values["other data"], want) {
		t.Errorf("%s: the other data is %q", problem, values["other data"])
	}
}
