package sm

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"slices"

	"nfcsec/internal/card/apdu"
)

var (
	ErrNoApplication = errors.New("the card has no passport application")
	ErrWrongMRZ      = errors.New("the card refused the keys of this MRZ")
	ErrNeedsPACE     = errors.New("the card refuses Basic Access Control; the document may need PACE")
	ErrBAC           = errors.New("the card's authentication failed")
)

// PassportAID names ICAO's application.
const PassportAID = "\xa0\x00\x00\x02\x47\x10\x01"

// SelectPassport is the command that selects it.
func SelectPassport() apdu.Command {
	return apdu.Command{INS: apdu.Select, P1: 0x04, P2: 0x0c, Data: []byte(PassportAID)}
}

// The sizes in Basic Access Control. Each side sends a cryptogram, which holds both nonces and its
// share of the secret, and then a MAC.
const (
	nonceSize      = 8
	shareSize      = 16
	cryptogramSize = 2*nonceSize + shareSize
)

// BAC selects the passport application and authenticates, once: cards count failures.
// The names are ICAO's, in which IC is the card and IFD the reader.
func BAC(ctx context.Context, card apdu.Transmitter, m MRZ, random io.Reader) (*Channel, error) {
	if _, err := bacStep(ctx, card, SelectPassport(), ErrNoApplication); err != nil {
		return nil, err
	}
	rndIC, err := bacStep(ctx, card, apdu.Command{INS: apdu.GetChallenge, Ne: nonceSize}, ErrNeedsPACE)
	if err != nil {
		return nil, err
	}
	drawn := make([]byte, nonceSize+shareSize)
	defer clear(drawn)
	if _, err := io.ReadFull(random, drawn); err != nil {
		return nil, fmt.Errorf("reading randomness: %w", err)
	}
	rndIFD := drawn[:nonceSize]
	kIFD := drawn[nonceSize:]

	keys := Derive(TripleDES, m.Seed())
	defer keys.Clear()
	cryptogram := keys.Encrypt(nil, slices.Concat(rndIFD, rndIC, kIFD))
	authenticate := apdu.Command{
		INS:  apdu.ExternalAuthenticate,
		Data: slices.Concat(cryptogram, keys.Sum(cryptogram)),
		Ne:   cryptogramSize + macSize,
	}
	answer, err := bacStep(ctx, card, authenticate, ErrWrongMRZ)
	if err != nil {
		return nil, err
	}
	kIC, err := verifyBACAnswer(keys, answer, slices.Concat(rndIC, rndIFD))
	if err != nil {
		return nil, err
	}
	defer clear(kIC)

	secret := make([]byte, shareSize)
	defer clear(secret)
	subtle.XORBytes(secret, kIFD, kIC)
	sessionKeys := Derive(TripleDES, secret)
	defer sessionKeys.Clear()
	ssc := slices.Concat(rndIC[nonceSize/2:], rndIFD[nonceSize/2:])
	return NewChannel(sessionKeys, ssc)
}

// verifyBACAnswer checks the card's MAC and both nonces, and returns its share of the secret.
func verifyBACAnswer(keys Keys, answer, nonces []byte) ([]byte, error) {
	cryptogram := answer[:cryptogramSize]
	mac := answer[cryptogramSize:]
	if subtle.ConstantTimeCompare(mac, keys.Sum(cryptogram)) != 1 {
		return nil, fmt.Errorf("%w: its MAC does not verify", ErrBAC)
	}
	plain := keys.Decrypt(nil, cryptogram)
	defer clear(plain)
	if subtle.ConstantTimeCompare(plain[:len(nonces)], nonces) != 1 {
		return nil, fmt.Errorf("%w: it did not repeat both nonces", ErrBAC)
	}
	return slices.Clone(plain[len(nonces):]), nil
}

// bacStep returns exactly c.Ne bytes. A status that does not point to PACE is blamed on refusal.
func bacStep(ctx context.Context, card apdu.Transmitter, c apdu.Command, refusal error) ([]byte, error) {
	r, err := apdu.Exchange(ctx, card, c)
	switch {
	case err != nil:
		return nil, err
	case pointsToPACE(c, r.Status):
		return nil, fmt.Errorf("%w: status %v", ErrNeedsPACE, r.Status)
	case r.Status != apdu.OK:
		return nil, fmt.Errorf("%w: status %v", refusal, r.Status)
	case c.Ne > 0 && len(r.Data) != c.Ne:
		return nil, fmt.Errorf("%w: it sent %d bytes where %d were due", ErrBAC, len(r.Data), c.Ne)
	}
	return r.Data, nil
}

// pointsToPACE reports whether a status is how documents that have only PACE answer this command.
func pointsToPACE(c apdu.Command, status apdu.Status) bool {
	switch status {
	case apdu.KeyNotFound, apdu.ConditionsNotMet:
		return true
	case apdu.AccessDenied:
		return c.INS == apdu.Select
	case apdu.InstructionNotSupported:
		return c.INS == apdu.ExternalAuthenticate
	}
	return false
}
