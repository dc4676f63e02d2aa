// Package passport is a strict model of an electronic passport, with made-up data.
package passport

import (
	"bytes"
	"crypto/rand"
	"crypto/subtle"
	"encoding/hex"
	"io"
	"math/big"
	"slices"
	"sync"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/pace"
	"nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
)

const (
	// MRZ is the zone of the model's data page.
	MRZ = "P<UTOSPECIMEN<<MODEL<<<<<<<<<<<<<<<<<<<<<<<<\nX123456785UTO8001014<3501014<<<<<<<<<<<<<<02\n"
	// CAN and PIN open it too, by PACE.
	CAN = "500540"
	PIN = "739251"
	// Secret is for keys that were agreed elsewhere: after a reset the model takes an AES-128 channel from it.
	Secret = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f"
)

// File identifiers.
const (
	COM  = 0x011e
	DG1  = 0x0101
	DG2  = 0x0102 // 40 KiB, so that its end needs the odd READ BINARY
	DG14 = 0x010e

	cardAccess = 0x011c
)

const (
	pinTries = 3
	chained  = 0x10
)

// Quirks are the ways in which real documents are reported to differ.
type Quirks struct {
	MaxRead      int         // the longest read; zero for any
	TooLong      apdu.Status // the answer to a longer one; 6Cxx gets MaxRead
	Bare         bool        // it comes unprotected, which ends the channel
	RefusesBAC   apdu.Status // if set, the answer to EXTERNAL AUTHENTICATE
	MaxResponse  int         // the rest of a response waits behind 61xx; zero for no limit
	LongLengths  bool        // BER lengths take three bytes, however small
	StrictSelect bool        // SELECT must have no Le
	NonceSize    int         // of PACE; zero for what the cipher needs
	StripsZeros  bool        // a DH secret loses its leading zeros
	// Master, if set, is the one command that selects the master file, and the card starts in its
	// application. The other commands for it get NotMaster, and change nothing.
	Master    []byte
	NotMaster apdu.Status
}

// Passport is a sim.Card. Set its fields before use.
type Passport struct {
	Files map[int][]byte
	BAC   sm.Keys
	// CardAccess is what the card says of PACE. Offer sets it.
	CardAccess []byte
	Passwords  map[pace.Kind][]byte
	PINTries   int
	ChipKey    ChipKey
	// Preset are the keys of a channel that is open, with its counter at zero, after each reset.
	Preset sm.Keys
	Rand   io.Reader
	Quirks Quirks

	mu          sync.Mutex
	offers      []pace.Suite
	run         *paceRun
	announced   bool // Chip Authentication's first command has come
	attempts    int
	application bool
	challenge   []byte
	file        []byte
	keys        *sm.Keys
	ssc         *big.Int
	waiting     []byte
}

// New returns a passport that offers BAC, PACE and Chip Authentication.
func New() *Passport {
	mrz, _ := sm.ParseMRZ(MRZ)
	secret, _ := hex.DecodeString(Secret)
	photo := make([]byte, 40<<10-4)
	for i := range photo {
		photo[i] = byte(i ^ i>>8)
	}
	p := &Passport{BAC: sm.Derive(sm.TripleDES, mrz.Seed()), Preset: sm.Derive(sm.AES128, secret), Rand: rand.Reader}
	p.Files = map[int][]byte{
		COM: ber.Append(nil, 0x60, []byte("\x5f\x01\x040107\x5f\x36\x06040000\x5c\x02\x61\x75")...),
		DG1: ber.Append(nil, 0x61, ber.Append(nil, 0x5f1f, bytes.ReplaceAll([]byte(MRZ), []byte("\n"), nil)...)...),
		DG2: ber.Append(nil, 0x75, photo...),
	}
	p.Passwords = map[pace.Kind][]byte{pace.MRZ: mrz.Password(), pace.CAN: []byte(CAN), pace.PIN: []byte(PIN)}
	p.PINTries = pinTries
	p.ChipKey, p.Files[DG14] = specimenKey()
	p.Offer(pace.Suite{Group: group.ByID(13), Cipher: sm.AES256})
	p.Reset()
	return p
}

// ATR is the one that PC/SC makes up for a contactless card without historical bytes.
func (p *Passport) ATR() []byte { return []byte{0x3b, 0x80, 0x80, 0x01, 0x01} }

func (p *Passport) Reset() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.application, p.challenge, p.file, p.waiting = true, nil, nil, nil
	p.run, p.announced = nil, false
	p.keys, p.ssc = &p.Preset, new(big.Int)
}

// Attempts counts the authentications that were tried.
func (p *Passport) Attempts() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.attempts
}

func status(s apdu.Status) apdu.Response { return apdu.Response{Status: s} }

func (p *Passport) Transmit(b []byte) []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	c, err := apdu.ParseCommand(b)
	var out []byte
	switch {
	case err == nil && c.CLA == 0 && c.INS == 0xc0 && p.waiting != nil:
		out = p.waiting
	case err == nil && c.CLA == 0x0c:
		out = p.protected(c).Marshal()
	default:
		if p.keys != nil { // any plain command ends the channel
			p.keys, p.application, p.file = nil, p.Quirks.Master != nil, nil
		}
		out = p.plain(c, err).Marshal()
	}
	p.waiting = nil
	if limit := p.Quirks.MaxResponse; limit > 0 && len(out)-2 > limit {
		p.waiting = out[limit:]
		return append(out[:limit:limit], 0x61, byte(min(len(p.waiting)-2, 256)))
	}
	return out
}

func (p *Passport) plain(c apdu.Command, malformed error) apdu.Response {
	challenge, run := p.challenge, p.run
	p.challenge, p.run = nil, nil
	switch {
	case malformed != nil:
		return status(apdu.WrongLength)
	case c.INS == 0x86 && c.CLA&^chained == 0:
		return p.paceStep(c, run)
	case c.CLA != 0:
		return status(0x6e00)
	case c.INS == 0x22 && c.P1 == 0xc1 && c.P2 == 0xa4:
		return p.beginPACE(c)
	case c.INS == 0xa4 && (c.P1 != 0x02 || !p.application):
		return p.selectFile(c)
	case c.INS == 0xb0 && !p.application:
		return p.readBinary(c)
	case c.INS == 0x84 && c.Ne == 8:
		p.challenge = p.random(8)
		return apdu.Response{Data: p.challenge, Status: apdu.OK}
	case c.INS == 0x84, c.INS == 0x82 && (len(c.Data) != 40 || c.Ne < 40):
		return status(apdu.WrongLength)
	case c.INS == 0x82:
		return p.authenticate(c.Data, challenge)
	case c.INS == 0xa4, c.INS&^1 == 0xb0:
		return status(0x6982)
	}
	return status(0x6d00)
}

func (p *Passport) random(n int) []byte {
	b := make([]byte, n)
	_, _ = io.ReadFull(p.Rand, b)
	return b
}

func (p *Passport) authenticate(data, challenge []byte) apdu.Response {
	p.attempts++
	theirs := p.BAC.Decrypt(nil, data[:32])
	switch {
	case p.Quirks.RefusesBAC != 0:
		return status(p.Quirks.RefusesBAC)
	case !p.application || challenge == nil:
		return status(0x6985)
	case !bytes.Equal(data[32:], p.BAC.Sum(data[:32])) || !bytes.Equal(theirs[8:16], challenge):
		return status(0x6300)
	}
	share := p.random(16)
	sealed := p.BAC.Encrypt(nil, slices.Concat(challenge, theirs[:8], share))
	subtle.XORBytes(share, share, theirs[16:])
	keys := sm.Derive(sm.TripleDES, share)
	p.keys, p.ssc = &keys, new(big.Int).SetBytes(slices.Concat(challenge[4:], theirs[4:8]))
	return apdu.Response{Data: append(sealed, p.BAC.Sum(sealed)...), Status: apdu.OK}
}

func (p *Passport) selectFile(c apdu.Command) apdu.Response {
	switch {
	case c.Ne > 0 && p.Quirks.StrictSelect:
		return status(apdu.WrongLength)
	case c.P1 == 0x04 && string(c.Data) == sm.PassportAID:
		p.application, p.file = true, nil
	case c.P1 == 0 && p.Quirks.Master != nil && !bytes.Equal(c.Marshal(), p.Quirks.Master):
		return status(p.Quirks.NotMaster)
	case c.P1 == 0 && (len(c.Data) == 0 || string(c.Data) == "\x3f\x00"):
		p.application, p.file = false, nil
	case c.P1 != 0x02 || len(c.Data) != 2:
		return status(0x6a82)
	case !p.application && number(c.Data) == cardAccess && p.CardAccess != nil:
		p.file = p.CardAccess
	case p.application && p.Files[number(c.Data)] != nil:
		p.file = p.Files[number(c.Data)]
	default:
		return status(0x6a82)
	}
	return status(apdu.OK)
}

func number(b []byte) int { return int(new(big.Int).SetBytes(b).Int64()) }

func (p *Passport) readBinary(c apdu.Command) apdu.Response {
	offset, size := number([]byte{c.P1, c.P2}), c.Ne
	if c.INS == 0xb1 {
		s := cryptobyte.String(c.Data)
		tag, value, ok := ber.Read(&s)
		if !ok || tag != 0x54 || len(value) > 3 || offset != 0 {
			return status(0x6a80)
		}
		for offset = number(value); size > 0 && len(ber.Append(nil, 0x53, make([]byte, size)...)) > c.Ne; {
			size--
		}
	}
	switch {
	case c.INS == 0xb0 && c.P1&0x80 != 0:
		return status(0x6a82) // a short file identifier, and it has none
	case p.file == nil:
		return status(0x6986)
	case offset >= len(p.file):
		return status(apdu.WrongOffset)
	}
	r := apdu.Response{Data: p.file[offset:min(offset+size, len(p.file))], Status: apdu.OK}
	if len(r.Data) < size {
		r.Status = apdu.EndOfFile
	}
	if c.INS == 0xb1 {
		r.Data = ber.Append(nil, 0x53, r.Data...)
	}
	return r
}
