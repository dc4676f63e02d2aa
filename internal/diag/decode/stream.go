package decode

import (
	"strconv"
	"strings"

	"nfcsec/internal/hello"
	"nfcsec/internal/stream/wire"
)

// streamStage is what a channel's data has shown of a two-way stream.
type streamStage int

const (
	maybeStream streamStage = iota // no data has come but the hellos of other commands
	inHellos
	inTurns
	notStream // or a version of it that is newer than this decoder
)

// streamField says which message an ENC holds. The Wireshark dissector looks for it, and for its value
// streamTurn.
const (
	streamField = "stream"
	streamTurn  = "turn"
)

// followStream names the fields of decrypted data, if it is a message of a two-way stream.
func (s *session) followStream(e *Entry, data []byte) {
	if s.stream == notStream {
		return
	}
	outer, isHello := hello.Parse(data)
	acceptMayBeMissing := s.stream == inHellos && s.skipped
	switch {
	case s.stream == inTurns, !isHello && acceptMayBeMissing:
		s.stream = inTurns
		readTurn(e, data)
	case isHello && outer.Intent == hello.TwoWay:
		s.readHello(e, outer)
	case isHello:
		return // the peer of a transfer may still answer with a stream's hello
	case s.stream == inHellos:
		e.fault("data came where a hello of the stream was due")
		s.stream = notStream
	default:
		s.stream = notStream
	}
}

func (s *session) readHello(e *Entry, outer hello.Hello) {
	s.stream = inHellos
	h, err := wire.ParseHello(outer)
	if err != nil {
		e.addText(streamField, "hello")
		e.fault("the stream's hello is invalid: %v", err)
		return
	}
	e.addText(streamField, "hello: "+h.Kind.String())
	e.addText("version", strconv.Itoa(int(outer.Version)))
	if h.Kind.HasFingerprint() {
		e.addHex("fingerprint", h.Fingerprint[:], "as its sender computed it")
		if h.Fingerprint != s.fingerprint {
			e.mismatch("%s has another fingerprint, so it did not see the handshake that is recorded here", e.From.name())
		}
	}
	switch h.Kind {
	case wire.Open:
		e.addHex("stream key", h.Token[:], "")
	case wire.Resume, wire.AcceptResume:
		e.addHex("proof", h.Token[:], "")
	}
	if h.Kind != wire.Decline {
		addTurn(e, h.Turn)
	}
	if h.Kind.Accepts() {
		s.stream = inTurns
		if outer.Version > wire.Version {
			s.stream = notStream
		}
	}
}

func readTurn(e *Entry, data []byte) {
	e.addText(streamField, streamTurn)
	turn, err := wire.ParseTurn(data)
	if err != nil {
		e.fault("the stream's turn is invalid: %v", err)
		return
	}
	addTurn(e, turn)
}

var turnFlags = []struct {
	flag wire.Flags
	name string
}{{wire.More, "more"}, {wire.End, "end"}, {wire.Failed, "failed"}, {wire.Stop, "stop"}, {wire.Abort, "abort"}}

func addTurn(e *Entry, turn wire.Turn) {
	var names []string
	for _, known := range turnFlags {
		if turn.Has(known.flag) {
			names = append(names, known.name)
		}
	}
	e.addHex("flags", []byte{byte(turn.Flags)}, strings.Join(names, ", "))
	e.addText("received", strconv.FormatInt(turn.Received, 10))
	e.addText("room", strconv.FormatInt(turn.Room, 10))
	if len(turn.Data) > 0 {
		e.addHex("payload", turn.Data, quote(turn.Data))
	}
}
