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
	"strings"
	"sync"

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
	// Applet, if set, is an application beside the passport's.
	Applet *Applet
	Rand   io.Reader
	Quirks Quirks

	mu              sync.Mutex
	offers          []pace.Suite
	run             *paceRun
	awaitsReaderKey bool // Chip Authentication's first command has come
	attempts        int
	directory       directory
	challenge       []byte
	file            []byte   // the selected one
	keys            *sm.Keys // nil without a channel
	ssc             *big.Int
	waiting         []byte // the rest of a response, for GET RESPONSE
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
		COM: object(0x60,
			object(0x5f01, []byte("0107")),   // the version of the data structure
			object(0x5f36, []byte("040000")), // the version of Unicode
			object(0x5c, []byte{0x61, 0x75}), // the tags of DG1 and DG2
		),
		DG1: object(0x61, object(0x5f1f, []byte(strings.ReplaceAll(MRZ, "\n", "")))),
		DG2: object(0x75, photo),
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
	p.directory = inPassport
	p.challenge = nil
	p.file = nil
	p.waiting = nil
	p.run = nil
	p.awaitsReaderKey = false
	p.openChannel(&p.Preset, nil)
}

// Attempts counts the authentications that were tried.
func (p *Passport) Attempts() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.attempts
}

func (p *Passport) Transmit(b []byte) []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	response := p.respond(b)
	p.waiting = nil
	limit := p.Quirks.MaxResponse
	dataSize := len(response) - 2
	if limit == 0 || dataSize <= limit {
		return response
	}
	p.waiting = response[limit:]
	remaining := min(dataSize-limit, apdu.MaxShortNe)
	return slices.Concat(response[:limit], []byte{0x61, byte(remaining)})
}

// respond returns the whole response, however long.
func (p *Passport) respond(b []byte) []byte {
	c, err := apdu.ParseCommand(b)
	if err == nil {
		isGetResponse := c.CLA == 0 && c.INS == apdu.GetResponse
		if isGetResponse && p.waiting != nil {
			return p.waiting
		}
		if c.CLA == 0x0c {
			return p.protected(c).Marshal()
		}
	}
	if p.keys != nil {
		authenticated := p.keys != &p.Preset
		if authenticated && p.Quirks.PlainInChannel != 0 {
			return status(p.Quirks.PlainInChannel).Marshal()
		}
		p.leaveChannel(authenticated)
	}
	return p.plain(c, err).Marshal()
}

// leaveChannel ends the channel at a plain command.
func (p *Passport) leaveChannel(authenticated bool) {
	p.keys = nil
	p.file = nil
	switch {
	case p.Quirks.Master != nil:
		p.directory = inPassport
	case authenticated && p.Quirks.NoMaster != 0:
		return // only a reset leads back to the master file
	default:
		p.directory = inMasterFile
	}
}

func (p *Passport) plain(c apdu.Command, malformed error) apdu.Response {
	// A challenge and a run of PACE last only until the next command.
	challenge, run := p.challenge, p.run
	p.challenge, p.run = nil, nil
	switch {
	case malformed != nil:
		return status(apdu.WrongLength)
	case c.INS == apdu.GeneralAuthenticate && c.CLA&^chained == 0:
		return p.paceStep(c, run)
	case c.CLA != 0:
		return status(apdu.ClassNotSupported)
	}
	switch c.INS {
	case apdu.ManageSecurity:
		if c.P1 == 0xc1 && c.P2 == 0xa4 {
			return p.beginPACE(c)
		}
	case apdu.Select:
		if c.P1 == selectElementaryFile && !p.isPublic(c.Data) {
			return status(apdu.AccessDenied)
		}
		return p.selectFile(c)
	case apdu.ReadBinary, apdu.ReadBinaryOdd:
		publicFileSelected := p.directory == inMasterFile || p.file != nil
		if !publicFileSelected || c.HasOddINS() {
			return status(apdu.AccessDenied)
		}
		return p.readBinary(c)
	case apdu.Verify:
		return p.verify(c)
	case apdu.GetChallenge:
		if c.Ne != 8 {
			return status(apdu.WrongLength)
		}
		p.challenge = p.random(8)
		return success(p.challenge)
	case apdu.ExternalAuthenticate:
		return p.authenticate(c, challenge)
	}
	return status(apdu.InstructionNotSupported)
}

func (p *Passport) random(n int) []byte {
	b := make([]byte, n)
	_, _ = io.ReadFull(p.Rand, b)
	return b
}

// authenticate is the card's half of Basic Access Control.
func (p *Passport) authenticate(c apdu.Command, challenge []byte) apdu.Response {
	if len(c.Data) != 40 || c.Ne < 40 {
		return status(apdu.WrongLength)
	}
	if p.Quirks.BACWithoutLe00 != 0 && c.Ne != apdu.MaxShortNe {
		return status(p.Quirks.BACWithoutLe00)
	}
	p.attempts++
	if p.Quirks.RefusesBAC != 0 {
		return status(p.Quirks.RefusesBAC)
	}
	if p.directory == inMasterFile || challenge == nil {
		return status(apdu.ConditionsNotMet)
	}
	cryptogram, mac := c.Data[:32], c.Data[32:]
	plain := p.BAC.Decrypt(nil, cryptogram)
	readerNonce := plain[:8]
	repeatedChallenge := plain[8:16]
	readerShare := plain[16:]
	if !bytes.Equal(mac, p.BAC.Sum(cryptogram)) || !bytes.Equal(repeatedChallenge, challenge) {
		return status(apdu.AuthenticationFailed)
	}
	cardShare := p.random(16)
	secret := make([]byte, 16)
	subtle.XORBytes(secret, cardShare, readerShare)
	keys := sm.Derive(sm.TripleDES, secret)
	p.openChannel(&keys, slices.Concat(challenge[4:], readerNonce[4:]))
	answer := p.BAC.Encrypt(nil, slices.Concat(challenge, readerNonce, cardShare))
	return success(append(answer, p.BAC.Sum(answer)...))
}
