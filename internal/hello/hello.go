// Package hello is the first message in a channel between two ends of nfcsec. It says what the end
// wants to do, and in which version.
package hello

import (
	"bytes"
	"errors"
)

const magic = "nfcsec"

var (
	// ErrFingerprint means that the two ends did not see the same handshake.
	ErrFingerprint = errors.New("the peer has another fingerprint for this session, so a device in the middle has changed the handshake")
	// ErrOtherIntent means that a transfer has met a two-way stream.
	ErrOtherIntent = errors.New("the two ends run commands that do not go together")
)

// An Intent is what an end wants to do.
type Intent byte

const (
	Send    Intent = 's'
	Receive Intent = 'r'
	TwoWay  Intent = 't'
)

// A Hello begins an ENC. Each intent counts its own versions, and decides what Rest holds.
type Hello struct {
	Version byte
	Intent  Intent
	Rest    []byte
}

func (h Hello) Marshal() []byte {
	b := append([]byte(magic), h.Version, byte(h.Intent))
	return append(b, h.Rest...)
}

// Parse reports whether the data of an ENC begins with a hello. It leaves the version and the intent
// to its caller.
func Parse(data []byte) (Hello, bool) {
	rest, found := bytes.CutPrefix(data, []byte(magic))
	if !found || len(rest) < 2 {
		return Hello{}, false
	}
	return Hello{Version: rest[0], Intent: Intent(rest[1]), Rest: rest[2:]}, true
}
