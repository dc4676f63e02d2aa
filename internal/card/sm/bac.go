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
	return apdu.Command{INS: 0xa4, P1: 0x04, P2: 0x0c, Data: []byte(PassportAID)}
}

// BAC selects the passport application and authenticates, once: cards count failures.
func BAC(ctx context.Context, card apdu.Transmitter, m MRZ, random io.Reader) (*Channel, error) {
	if _, err := bacStep(ctx, card, SelectPassport(), ErrNoApplication); err != nil {
		return nil, err
	}
	rndIC, err := bacStep(ctx, card, apdu.Command{INS: 0x84, Ne: 8}, ErrNeedsPACE)
	if err != nil {
		return nil, err
	}
	own := make([]byte, 8+16)
	defer clear(own)
	if _, err := io.ReadFull(random, own); err != nil {
		return nil, fmt.Errorf("reading randomness: %w", err)
	}
	rndIFD, kIFD, keys := own[:8], own[8:], Derive(TripleDES, m.Seed())
	defer keys.Clear()
	sealed := keys.Encrypt(nil, slices.Concat(rndIFD, rndIC, kIFD))
	answer, err := bacStep(ctx, card, apdu.Command{INS: 0x82, Data: append(sealed, keys.Sum(sealed)...), Ne: 40}, ErrWrongMRZ)
	if err != nil {
		return nil, err
	}
	if subtle.ConstantTimeCompare(answer[32:], keys.Sum(answer[:32])) != 1 {
		return nil, fmt.Errorf("%w: its MAC does not verify", ErrBAC)
	}
	plain := keys.Decrypt(nil, answer[:32])
	defer clear(plain)
	if subtle.ConstantTimeCompare(plain[:16], slices.Concat(rndIC, rndIFD)) != 1 {
		return nil, fmt.Errorf("%w: it did not repeat both nonces", ErrBAC)
	}
	subtle.XORBytes(kIFD, kIFD, plain[16:])
	session := Derive(TripleDES, kIFD)
	defer session.Clear()
	return NewChannel(session, slices.Concat(rndIC[4:], rndIFD[4:]))
}

// bacStep returns exactly c.Ne bytes. A status that does not point to PACE is blamed on refusal.
func bacStep(ctx context.Context, card apdu.Transmitter, c apdu.Command, refusal error) ([]byte, error) {
	r, err := apdu.Exchange(ctx, card, c)
	switch {
	case err != nil:
		return nil, err
	case r.Status == 0x6a88 || r.Status == 0x6985 || c.INS == 0xa4 && r.Status == 0x6982 || c.INS == 0x82 && r.Status == 0x6d00:
		return nil, fmt.Errorf("%w: status %v", ErrNeedsPACE, r.Status)
	case r.Status != apdu.OK:
		return nil, fmt.Errorf("%w: status %v", refusal, r.Status)
	case c.Ne > 0 && len(r.Data) != c.Ne:
		return nil, fmt.Errorf("%w: it sent %d bytes where %d were due", ErrBAC, len(r.Data), c.Ne)
	}
	return r.Data, nil
}
