// Package isodep carries NFC-SEC PDUs in short APDUs, so that any contactless reader can be the
// Initiator and anything that poses as a card the Target. No standard defines this carriage; it is
// nfcsec's own, and docs/protocol.md specifies it.
package isodep

import (
	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/link"
)

// AID names the application.
const AID = "\xf0NFCSEC"

const (
	version = 1
	// maxVersion keeps the FCI of a card that selects anything from passing for our answer.
	maxVersion = 0x3f
	// overhead is the header, Lc and Le around a part.
	overhead = 6
	maxLe    = 256
)

// The CLA, INS, P1 and P2 of each command. Open has the version as P1.
const (
	selectHeader = "\x00\xa4\x04\x00"
	openHeader   = "\x80\x10\x01\x00"
	moreHeader   = "\x10\xc2\x00\x00"
	lastHeader   = "\x00\xc2\x00\x00" // with no data, a poll
	fetchHeader  = "\x00\xc0\x00\x00"
)

// Status words.
const (
	success       = "\x90\x00"
	moreToFetch   = 0x61 // and how many bytes
	wrongLength   = "\x67\x00"
	outOfOrder    = "\x69\x85"
	noApplication = "\x6a\x82"
	wrongVersion  = "\x6a\x86"
	unknown       = "\x6d\x00"
)

// command is a short command APDU.
type command struct {
	header string
	data   []byte
	le     int // zero for none
}

func (c command) marshal() []byte {
	b := []byte(c.header)
	if len(c.data) > 0 {
		b = append(append(b, byte(len(c.data))), c.data...)
	}
	if c.le > 0 {
		b = append(b, byte(c.le))
	}
	return b
}

func parseCommand(b []byte) (c command, ok bool) {
	s := cryptobyte.String(b)
	var header []byte
	if !s.ReadBytes(&header, 4) {
		return c, false
	}
	c.header = string(header)
	if len(s) > 1 && (!s.ReadUint8LengthPrefixed((*cryptobyte.String)(&c.data)) || len(c.data) == 0) {
		return c, false
	}
	if len(s) == 1 {
		c.le = int(s[0]-1) + 1
	}
	return c, len(s) <= 1
}

func (c command) isSelect() bool { return len(c.header) == 4 && c.header[:2] == selectHeader[:2] }

// Hello is the Target's answer to Select.
type Hello struct {
	Version byte // the highest that it knows
	MaxPart int  // the most data that it takes in one command
	ID      link.ID
}

func (h Hello) marshal() []byte { return append([]byte{h.Version, byte(h.MaxPart)}, h.ID[:]...) }

// ParseHello reads the data of an answer to Select, and ignores what follows the ID.
func ParseHello(data []byte) (h Hello, ok bool) {
	s := cryptobyte.String(data)
	var maxPart byte
	ok = s.ReadUint8(&h.Version) && s.ReadUint8(&maxPart) && s.CopyBytes(h.ID[:])
	h.MaxPart = int(maxPart)
	return h, ok && h.Version >= version && h.Version <= maxVersion && h.MaxPart > 0
}

func describe(role link.Role, local, peer link.ID, partSize int, rate link.Rate) link.Info {
	return link.Info{
		Role: role, LocalID: local, PeerID: peer, Announced: true, FoundAt: rate, Rate: rate, Carriage: link.APDUs,
		FrameSize: partSize + overhead, PartSize: partSize,
	}
}
