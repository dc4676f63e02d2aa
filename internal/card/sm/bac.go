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
	// ErrWrongMRZ means that the card verified a proof of the MRZ, and found it wrong.
	ErrWrongMRZ  = errors.New("the card refused the keys of this MRZ")
	ErrNeedsPACE = errors.New("the card refuses Basic Access Control; the document may need PACE")
	// ErrBACRefused is a refusal whose status does not show that the card looked at the keys.
	ErrBACRefused = errors.New("the card refused Basic Access Control")
	ErrBAC        = errors.New("the card's authentication failed")
)

// A NotStartedError is a refusal to begin BAC or PACE. No password has been tried, and the cause may
// be a state that a reset would end.
type NotStartedError struct{ Err error }

func (e *NotStartedError) Error() string { return e.Err.Error() }
func (e *NotStartedError) Unwrap() error { return e.Err }

// The sizes in Basic Access Control. Each side sends a cryptogram, which holds both nonces and its
// share of the secret, and then a MAC.
const (
	nonceSize      = 8
	shareSize      = 16
	cryptogramSize = 2*nonceSize + shareSize
)

// BAC selects an application, unless aid is nil, and authenticates. The card verifies the keys at
// most once, as cards count failures.
func BAC(ctx context.Context, card apdu.Transmitter, aid []byte, m MRZ, random io.Reader) (*Channel, error) {
	if aid != nil {
		if err := selectForBAC(ctx, card, aid); err != nil {
			return nil, err
		}
	}
	channel, err := authenticate(ctx, card, m, cryptogramSize+macSize, random)
	if errors.Is(err, errLeRefused) {
		// ICAO's Le is the size of the answer, but some cards take only 00.
		return authenticate(ctx, card, m, apdu.MaxShortNe, random)
	}
	return channel, err
}

func selectForBAC(ctx context.Context, card apdu.Transmitter, aid []byte) error {
	err := SelectApplication(ctx, card, aid)
	refusal, refused := errors.AsType[*ApplicationError](err)
	if !refused {
		return err
	}
	switch refusal.Status {
	case apdu.AccessDenied, apdu.ConditionsNotMet, apdu.KeyNotFound:
		err = fmt.Errorf("%w: status %v", ErrNeedsPACE, refusal.Status)
	}
	return &NotStartedError{err}
}

func getChallenge(ctx context.Context, card apdu.Transmitter) ([]byte, error) {
	r, err := apdu.Exchange(ctx, card, apdu.Command{INS: apdu.GetChallenge, Ne: nonceSize})
	if err != nil {
		return nil, err
	}
	if r.Status != apdu.OK {
		return nil, &NotStartedError{fmt.Errorf("%w: status %v", ErrNeedsPACE, r.Status)}
	}
	return r.Data, checkAnswerSize(r.Data, nonceSize)
}

// authenticate takes a new challenge, since a card uses each for one command only.
// The names are ICAO's, in which IC is the card and IFD the reader.
func authenticate(ctx context.Context, card apdu.Transmitter, m MRZ, ne int, random io.Reader) (*Channel, error) {
	rndIC, err := getChallenge(ctx, card)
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
	data := slices.Concat(cryptogram, keys.Sum(cryptogram))
	r, err := apdu.Exchange(ctx, card, apdu.Command{INS: apdu.ExternalAuthenticate, Data: data, Ne: ne})
	if err != nil {
		return nil, err
	}
	if r.Status != apdu.OK {
		return nil, fmt.Errorf("%w: status %v", bacRefusal(r.Status), r.Status)
	}
	kIC, err := verifyBACAnswer(keys, r.Data, slices.Concat(rndIC, rndIFD))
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
	if err := checkAnswerSize(answer, cryptogramSize+macSize); err != nil {
		return nil, err
	}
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

func checkAnswerSize(answer []byte, want int) error {
	if len(answer) != want {
		return fmt.Errorf("%w: it sent %d bytes where %d were due", ErrBAC, len(answer), want)
	}
	return nil
}

// errLeRefused is a refusal of the command's form, which comes before a card looks at its data.
var errLeRefused = fmt.Errorf("%w, without looking at the keys", ErrBACRefused)

// bacRefusal says what a status means as the answer to EXTERNAL AUTHENTICATE.
func bacRefusal(status apdu.Status) error {
	if status.SW1() == apdu.AuthenticationFailed.SW1() {
		return ErrWrongMRZ
	}
	if status.Exact() > 0 {
		return errLeRefused
	}
	switch status {
	case apdu.WrongLength, apdu.WrongParameters:
		return errLeRefused
	case apdu.KeyNotFound, apdu.ConditionsNotMet, apdu.InstructionNotSupported:
		return ErrNeedsPACE
	}
	return ErrBACRefused
}
