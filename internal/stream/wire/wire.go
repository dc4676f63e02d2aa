// Package wire encodes the messages of the two-way stream. Each is the data of one ENC.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"

	"nfcsec/internal/hello"
)

const (
	// Version is the newest version of the stream's wire.
	Version = 1
	// MaxData is the most data in one turn.
	MaxData = 1200
	// maxNumber keeps sums of offsets far from overflow.
	maxNumber = 1 << 60
)

var errShort = errors.New("it ends too early")

// Flags say what a Turn means besides its data.
type Flags byte

const (
	// More asks the peer to give the turn back at once.
	More Flags = 1 << iota
	// End says that no data follows this. It counts as one more byte, so that the peer confirms it.
	End
	// Failed, with End, says that the data came from a command that failed.
	Failed
	// Stop says that the sender reads no more.
	Stop
	// Abort cuts the stream.
	Abort

	knownFlags = More | End | Failed | Stop | Abort
)

// A Turn is what one end says before the other may speak.
type Turn struct {
	Flags Flags
	// Received is how many of the peer's bytes have arrived, and Room how many more may be sent.
	Received, Room int64
	Data           []byte
}

func (t Turn) Has(flag Flags) bool { return t.Flags&flag != 0 }

// Length is how far the turn moves its sender's offset.
func (t Turn) Length() int64 {
	if t.Has(End) {
		return int64(len(t.Data)) + 1
	}
	return int64(len(t.Data))
}

func (t Turn) Marshal() []byte {
	b := []byte{byte(t.Flags)}
	b = binary.AppendUvarint(b, uint64(t.Received))
	b = binary.AppendUvarint(b, uint64(t.Room))
	return append(b, t.Data...)
}

func ParseTurn(b []byte) (t Turn, err error) {
	if len(b) == 0 {
		return Turn{}, errShort
	}
	t.Flags = Flags(b[0])
	if t.Flags&^knownFlags != 0 {
		return Turn{}, fmt.Errorf("it has the unknown flags %02x", b[0])
	}
	if t.Has(Failed) && !t.Has(End) {
		return Turn{}, errors.New("it reports a failure without ending")
	}
	t.Received, b, err = cutNumber(b[1:])
	if err != nil {
		return Turn{}, err
	}
	t.Room, t.Data, err = cutNumber(b)
	if err != nil {
		return Turn{}, err
	}
	if len(t.Data) > MaxData {
		return Turn{}, fmt.Errorf("it has %d bytes of data, and the limit is %d", len(t.Data), MaxData)
	}
	return t, nil
}

func cutNumber(b []byte) (int64, []byte, error) {
	n, size := binary.Uvarint(b)
	if size == 0 {
		return 0, nil, errShort
	}
	if size < 0 || n > maxNumber {
		return 0, nil, errors.New("it has a number that is too large")
	}
	if size > 1 && b[size-1] == 0 {
		return 0, nil, errors.New("it has a number with needless zeros")
	}
	return int64(n), b[size:], nil
}

// Kind is what a Hello does about the choice of stream.
type Kind byte

const (
	// Open proposes a new stream.
	Open Kind = iota + 1
	// Resume proposes to go on with a stream.
	Resume
	// Decline says that the sender takes nothing that was proposed, and has no more to propose.
	Decline
	// Accept takes the stream of an Open.
	Accept
	// AcceptResume takes the stream of a Resume.
	AcceptResume
)

func (k Kind) String() string {
	return [...]string{Open: "open", Resume: "resume", Decline: "decline", Accept: "accept", AcceptResume: "accept resume"}[k]
}

// Accepts reports whether the hello is the last, so that turns follow it.
func (k Kind) Accepts() bool { return k == Accept || k == AcceptResume }

// HasFingerprint holds for every kind that can be the first that its receiver gets before it trusts
// the session. An end that accepts has compared the fingerprints already.
func (k Kind) HasFingerprint() bool { return !k.Accepts() }

func (k Kind) hasToken() bool { return k == Open || k == Resume || k == AcceptResume }

// A Token is a stream's key in an Open, and otherwise the proof that the sender has that key.
type Token [16]byte

// A Hello is a message by which the two ends agree on the stream that a session carries.
type Hello struct {
	Kind        Kind
	Fingerprint [16]byte
	Token       Token
	Turn        Turn // in all but a Decline
}

func (h Hello) Marshal() []byte {
	rest := []byte{byte(h.Kind)}
	if h.Kind.HasFingerprint() {
		rest = append(rest, h.Fingerprint[:]...)
	}
	if h.Kind.hasToken() {
		rest = append(rest, h.Token[:]...)
	}
	if h.Kind != Decline {
		rest = append(rest, h.Turn.Marshal()...)
	}
	return hello.Hello{Version: Version, Intent: hello.TwoWay, Rest: rest}.Marshal()
}

// ParseHello reads the rest of a hello whose intent is hello.TwoWay. A later version begins with the
// hello of version 1, so every version but 0 is read alike.
func ParseHello(outer hello.Hello) (h Hello, err error) {
	if outer.Version == 0 {
		return Hello{}, errors.New("it has version 0")
	}
	if len(outer.Rest) == 0 {
		return Hello{}, errShort
	}
	h.Kind = Kind(outer.Rest[0])
	if h.Kind < Open || h.Kind > AcceptResume {
		return Hello{}, fmt.Errorf("it has the unknown kind %d", outer.Rest[0])
	}
	rest := outer.Rest[1:]
	if h.Kind.HasFingerprint() {
		if h.Fingerprint, rest, err = cut16(rest); err != nil {
			return Hello{}, err
		}
	}
	if h.Kind.hasToken() {
		if h.Token, rest, err = cut16(rest); err != nil {
			return Hello{}, err
		}
	}
	if h.Kind != Decline {
		h.Turn, err = ParseTurn(rest)
		return h, err
	}
	if len(rest) > 0 {
		return Hello{}, errors.New("bytes are left over")
	}
	return h, nil
}

func cut16(b []byte) (field [16]byte, rest []byte, err error) {
	if len(b) < len(field) {
		return field, nil, errShort
	}
	return [16]byte(b), b[len(field):], nil
}
