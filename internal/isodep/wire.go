// Package isodep carries NFC-SEC PDUs in short APDUs, so that any contactless reader can be the
// Initiator and anything that emulates a card the Target. No standard defines this carriage; it is
// nfcsec's own, and docs/reference/protocol.md specifies it.
package isodep

import (
	"strings"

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
	statusOK             = "\x90\x00"
	moreToFetch          = 0x61 // SW1 only; SW2 is the number of bytes
	statusWrongLength    = "\x67\x00"
	statusOutOfOrder     = "\x69\x85"
	statusNoApplication  = "\x6a\x82"
	statusWrongVersion   = "\x6a\x86"
	statusUnknownCommand = "\x6d\x00"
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
		b = append(b, byte(len(c.data)))
		b = append(b, c.data...)
	}
	if c.le > 0 {
		b = append(b, byte(c.le))
	}
	return b
}

// parseCommand reads a short command APDU.
func parseCommand(b []byte) (command, bool) {
	s := cryptobyte.String(b)
	var header []byte
	if !s.ReadBytes(&header, 4) {
		return command{}, false
	}
	c := command{header: string(header)}
	if len(s) > 1 { // A single byte would be Le.
		var data cryptobyte.String
		if !s.ReadUint8LengthPrefixed(&data) {
			return command{}, false
		}
		if data.Empty() { // An Lc of zero begins an extended APDU.
			return command{}, false
		}
		c.data = data
	}
	var le byte
	if s.ReadUint8(&le) {
		c.le = decodeLe(le)
	}
	return c, s.Empty()
}

// decodeLe reads a length of one byte, in which zero means 256.
func decodeLe(b byte) int {
	if b == 0 {
		return maxLe
	}
	return int(b)
}

// isSelect and isOpen look at CLA and INS only.
func (c command) isSelect() bool { return strings.HasPrefix(c.header, selectHeader[:2]) }

func (c command) isOpen() bool { return strings.HasPrefix(c.header, openHeader[:2]) }

func (c command) isFetch() bool { return c.header == fetchHeader && len(c.data) == 0 }

// selectsOurAID reports whether c is a Select of our application by name, whatever its P2.
func (c command) selectsOurAID() bool {
	return strings.HasPrefix(c.header, selectHeader[:3]) && string(c.data) == AID
}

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
	complete := s.ReadUint8(&h.Version) && s.ReadUint8(&maxPart) && s.CopyBytes(h.ID[:])
	h.MaxPart = int(maxPart)
	validVersion := h.Version >= version && h.Version <= maxVersion
	return h, complete && validVersion && h.MaxPart > 0
}

func describe(role link.Role, local, peer link.ID, partSize int, rate link.Rate) link.Info {
	return link.Info{
		Role:      role,
		LocalID:   local,
		PeerID:    peer,
		Announced: true,
		FoundAt:   rate,
		Rate:      rate,
		Carriage:  link.APDUs,
		FrameSize: partSize + overhead,
		PartSize:  partSize,
	}
}
