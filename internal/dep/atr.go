package dep

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu/part1"
)

// The first byte of a body.
const (
	fromInitiator = 0xd4
	fromTarget    = 0xd5
)

// The second byte of a request. Its response has the next value.
const (
	cmdATR = 0x00
	cmdPSL = 0x04
	cmdDEP = 0x06
	cmdDSL = 0x08
	cmdRLS = 0x0a
)

const (
	ppGeneral = 0x02
	ppNAD     = 0x01
	maxATR    = 64
	maxDID    = 14
	maxWT     = 14
)

// ErrProtocol means that a peer's frame was undamaged but against the rules.
var ErrProtocol = errors.New("NFC-DEP protocol error")

// lrSizes holds the longest body that each code of LR stands for.
var lrSizes = []int{64, 128, 192, 254}

// lrCode returns the code of the largest LR within size.
func lrCode(size int) byte {
	next, _ := slices.BinarySearch(lrSizes, size+1)
	return byte(max(next-1, 0))
}

// ATR is what one end announces in ATR_REQ or ATR_RES.
type ATR struct {
	ID      link.ID
	DID     byte
	WT      int  // in ATR_RES only
	LR      int  // the longest body that this end can receive
	Secure  bool // NFC-SEC is announced
	NAD     bool
	General []byte
}

// LLCP reports whether the general bytes offer the NFC Forum's LLCP, as phones' do.
func (a ATR) LLCP() bool { return bytes.HasPrefix(a.General, []byte("Ffm")) }

// Marshal returns the body that an end in this role sends.
func (a ATR) Marshal(role link.Role) []byte {
	b := append(head(role, cmdATR), a.ID[:]...)
	b = append(b, a.DID, 0, 0) // BS and BR offer no rates beyond 424.
	if role == link.Target {
		b = append(b, byte(a.WT))
	}
	pp := lrCode(a.LR) << 4
	pp |= bitIf(a.Secure, part1.AnnounceBit)
	pp |= bitIf(a.NAD, ppNAD)
	pp |= bitIf(len(a.General) > 0, ppGeneral)
	b = append(b, pp)
	return append(b, a.General...)
}

// ParseATR reads the body that an end in this role sent. It fails with ErrProtocol.
func ParseATR(body []byte, role link.Role) (ATR, error) {
	name := "ATR_REQ"
	if role == link.Target {
		name = "ATR_RES"
	}
	rest, ok := bytes.CutPrefix(body, head(role, cmdATR))
	if !ok {
		return ATR{}, fmt.Errorf("%w: expected %s", ErrProtocol, name)
	}
	wrongLength := func() error { return fmt.Errorf("%w: %s of %d bytes", ErrProtocol, name, len(body)) }
	if len(body) > maxATR {
		return ATR{}, wrongLength()
	}

	var a ATR
	var to, pp byte
	s := cryptobyte.String(rest)
	if !s.CopyBytes(a.ID[:]) || !s.ReadUint8(&a.DID) || !s.Skip(2) { // BS and BR are not used.
		return ATR{}, wrongLength()
	}
	if role != link.Initiator && !s.ReadUint8(&to) {
		return ATR{}, wrongLength()
	}
	if !s.ReadUint8(&pp) {
		return ATR{}, wrongLength()
	}
	if a.DID > maxDID {
		return ATR{}, fmt.Errorf("%w: DID %d in %s", ErrProtocol, a.DID, name)
	}

	a.WT = min(int(to&0x0f), maxWT)
	a.LR = lrSizes[pp>>4&3]
	a.Secure = pp&part1.AnnounceBit != 0
	a.NAD = pp&ppNAD != 0
	if pp&ppGeneral != 0 && len(s) > 0 {
		a.General = bytes.Clone(s)
	}
	return a, nil
}

func bitIf(set bool, bit byte) byte {
	if set {
		return bit
	}
	return 0
}

// IsATRReq reports whether a body is a valid ATR_REQ.
func IsATRReq(body []byte) bool {
	_, err := ParseATR(body, link.Initiator)
	return err == nil
}

// RWT is the response waiting time that a WT stands for: 4096/fc times 2^WT.
func RWT(wt int) time.Duration {
	return time.Second * 4096 << min(wt, maxWT) / 13_560_000
}

// Describe returns the Info of a link on which this end announced local, and its peer announced peer.
func Describe(role link.Role, local, peer ATR, rate link.Rate) link.Info {
	size := min(local.LR, peer.LR)
	return link.Info{
		Role:         role,
		LocalID:      local.ID,
		PeerID:       peer.ID,
		Activation:   peer.Marshal(role.Peer()),
		Announced:    peer.Secure,
		LLCP:         peer.LLCP(),
		FoundAt:      rate,
		Rate:         rate,
		Carriage:     link.Information,
		FrameSize:    size,
		PartSize:     partSize(size, local.DID),
		ResponseTime: RWT(max(local.WT, peer.WT)),
	}
}

// partSize is how much data fits in a frame beside its header.
func partSize(frameSize int, did byte) int {
	if did != 0 {
		return frameSize - frameHeader - 1
	}
	return frameSize - frameHeader
}
