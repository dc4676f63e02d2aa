package pace

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/sm"
)

// ErrUnsupported means that a card describes its cryptography in a way that we cannot use.
var ErrUnsupported = errors.New("the card's cryptography is not supported")

const (
	tagInteger   ber.Tag = 0x02
	tagBitString ber.Tag = 0x03
	tagOID       ber.Tag = 0x06
	tagSequence  ber.Tag = 0x30
	tagSet       ber.Tag = 0x31
)

// The OIDs of BSI TR-03110 are under 0.4.0.127.0.7.2.2, and go on with one of these arcs.
const (
	oidPrefix = "\x04\x00\x7f\x00\x07\x02\x02"

	arcChipKey  = 1
	arcChipAuth = 3
	arcPACE     = 4
)

// ciphers are in the order of their arcs, from 1, which is also their order of strength.
var ciphers = []sm.Cipher{sm.TripleDES, sm.AES128, sm.AES192, sm.AES256}

func cipherArc(c sm.Cipher) byte { return byte(slices.Index(ciphers, c) + 1) }

func cipherOf(arc byte) (sm.Cipher, error) {
	if arc < 1 || int(arc) > len(ciphers) {
		return "", fmt.Errorf("%w: its cipher, number %d, is unknown", ErrUnsupported, arc)
	}
	return ciphers[arc-1], nil
}

// securityInfo is one entry in a card's list of protocols and keys.
type securityInfo struct {
	arcs []byte       // of its OID, after the prefix
	data []ber.Object // what follows the OID
}

func (i securityInfo) isPACE() bool     { return len(i.arcs) == 3 && i.arcs[0] == arcPACE }
func (i securityInfo) isChipAuth() bool { return len(i.arcs) == 3 && i.arcs[0] == arcChipAuth }

func (i securityInfo) isChipKey() bool {
	return len(i.arcs) == 2 && i.arcs[0] == arcChipKey && len(i.data) > 0
}

// variantArc tells DH from ECDH, and for PACE also names the mapping.
func (i securityInfo) variantArc() byte { return i.arcs[1] }
func (i securityInfo) cipherArc() byte  { return i.arcs[2] }

func (i securityInfo) version() int { return i.number(0) }

// id is that of the group for PACE, and that of the key for Chip Authentication.
func (i securityInfo) id() int { return i.number(1) }

func (i securityInfo) number(index int) int {
	if index >= len(i.data) {
		return absent
	}
	return integer(i.data[index])
}

const (
	// absent stands for a number that is missing, or that is too large to mean anything to us.
	absent         = -1
	maxIntegerSize = 3
)

func integer(o ber.Object) int {
	if o.Tag != tagInteger || len(o.Value) == 0 {
		return absent
	}
	digits := unsigned(o.Value)
	if len(digits) > maxIntegerSize {
		return absent
	}
	n := 0
	for _, b := range digits {
		n = n<<8 | int(b)
	}
	return n
}

func unsigned(b []byte) []byte { return bytes.TrimLeft(b, "\x00") }

// parseInfos reads a SET of SecurityInfos, and leaves out those that are not BSI's.
func parseInfos(set []byte) ([]securityInfo, error) {
	entries, ok := ber.Inside(set, tagSet)
	if !ok {
		return nil, fmt.Errorf("%w: its list of protocols is malformed", ErrUnsupported)
	}
	var infos []securityInfo
	for _, entry := range entries {
		fields, _ := ber.Split(entry.Value)
		if entry.Tag != tagSequence || len(fields) == 0 || fields[0].Tag != tagOID {
			continue
		}
		arcs, isBSI := bytes.CutPrefix(fields[0].Value, []byte(oidPrefix))
		if isBSI {
			infos = append(infos, securityInfo{arcs: arcs, data: fields[1:]})
		}
	}
	return infos, nil
}
