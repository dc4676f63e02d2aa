// Package pace opens passports and ID cards: it runs PACE and Chip Authentication (ICAO Doc 9303
// part 11, BSI TR-03110), and decides between PACE and Basic Access Control.
package pace

import (
	"bytes"
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"slices"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
)

var (
	ErrNotOffered = errors.New("the card does not offer PACE")
	ErrRefused    = errors.New("the card refused PACE")
	// ErrTokenRefused is ErrRefused at the last step, where the likely cause is the password.
	ErrTokenRefused = fmt.Errorf("%w at the token", ErrRefused)
	ErrFailed       = errors.New("PACE failed")
	ErrWrongCAN     = errors.New("the card refused the CAN")
	ErrWrongPIN     = errors.New("the card refused the PIN")
	ErrPINSuspended = errors.New("the PIN has one try left, and the card needs its CAN first")
	ErrPINBlocked   = errors.New("the PIN is blocked, and the card needs its PUK")
	ErrPINOff       = errors.New("the PIN is switched off")
	// ErrAmbiguous is a DH secret that begins with a zero byte. Some chips hash that byte and some
	// do not, so to go on could make a good password look wrong.
	ErrAmbiguous = errors.New("the DH secret came out in a form that cards disagree on, so PACE stopped before the password was tried")
)

var wrongPassword = map[Kind]error{MRZ: sm.ErrWrongMRZ, CAN: ErrWrongCAN, PIN: ErrWrongPIN}

const (
	// These are in MSE:Set AT.
	tagProtocol          ber.Tag = 0x80
	tagPasswordReference ber.Tag = 0x83
	tagKeyReference      ber.Tag = 0x84 // for PACE, the ID of the group

	// tagAuthentication wraps the data of GENERAL AUTHENTICATE and of its answer.
	tagAuthentication ber.Tag = 0x7c

	// These are in the input of a token.
	tagPublicKey ber.Tag = 0x7f49
	tagDHKey     ber.Tag = 0x84
	tagPoint     ber.Tag = 0x86
)

func object(tag ber.Tag, parts ...[]byte) []byte {
	return ber.Append(nil, tag, slices.Concat(parts...)...)
}

const (
	// chained is the class of a command that is not the last of its chain.
	chained = 0x10
	// maxRuns leaves less than one chance in 10^10 that every secret is ambiguous.
	maxRuns = 5
)

// Run authenticates with a password, which the card verifies at most once.
func Run(ctx context.Context, card apdu.Transmitter, s Suite, p Password, random io.Reader) (*sm.Channel, error) {
	h := &handshake{Suite: s, card: extendedChecker{card}, password: p, random: random}
	for runs := 1; ; runs++ {
		channel, err := h.run(ctx)
		retry := errors.Is(err, ErrAmbiguous) && p.Kind.Repeatable()
		if !retry || runs == maxRuns {
			return channel, err
		}
	}
}

// handshake is the reader's side of PACE.
type handshake struct {
	Suite
	card     apdu.Transmitter
	password Password
	random   io.Reader
}

func (h *handshake) run(ctx context.Context) (*sm.Channel, error) {
	if err := h.begin(ctx); err != nil {
		return nil, err
	}
	nonce, err := h.nonce(ctx)
	if err != nil {
		return nil, err
	}
	defer clear(nonce)
	mapNonce := h.mapGeneric
	if h.Integrated {
		mapNonce = h.mapIntegrated
	}
	generator, err := mapNonce(ctx, nonce)
	if err != nil {
		return nil, err
	}
	a, err := h.agree(ctx, agreeStep, generator)
	if err != nil {
		return nil, err
	}
	keys, err := deriveKeys(h.Group, h.Cipher, a.shared)
	if err != nil {
		return nil, err
	}
	defer keys.Clear()
	if err := h.exchangeTokens(ctx, keys, a); err != nil {
		return nil, err
	}
	return sm.NewChannel(keys, nil)
}

// exchangeTokens is the step in which each side shows that it knows the password.
func (h *handshake) exchangeTokens(ctx context.Context, keys sm.Keys, a agreement) error {
	if err := ctx.Err(); err != nil { // nothing has been tried yet
		return err
	}
	err := h.sendToken(ctx, keys, a)
	if err != nil && h.password.Kind == PIN {
		// Only a token that verifies shows that the card took the PIN, whatever else has happened.
		return fmt.Errorf("%w; %w", err, apdu.ErrPINTry)
	}
	return err
}

func (h *handshake) sendToken(ctx context.Context, keys sm.Keys, a agreement) error {
	theirToken, err := h.exchange(ctx, tokenStep, h.token(keys, a.theirs))
	if err != nil {
		return err
	}
	if subtle.ConstantTimeCompare(theirToken, h.token(keys, a.ours)) != 1 {
		return fmt.Errorf("%w: the card's token does not verify", ErrFailed)
	}
	return nil
}

// begin sends MSE:Set AT. It always names the group, since a card with several may take another.
func (h *handshake) begin(ctx context.Context) error {
	data := slices.Concat(
		object(tagProtocol, h.oid()),
		object(tagPasswordReference, []byte{byte(h.password.Kind)}),
		object(tagKeyReference, []byte{byte(h.Group.ID)}),
	)
	r, err := apdu.Exchange(ctx, h.card, apdu.Command{INS: apdu.ManageSecurity, P1: 0xc1, P2: 0xa4, Data: data})
	if err != nil {
		return err
	}
	if h.password.Kind == PIN {
		if err := checkPINState(r.Status); err != nil {
			return err
		}
	}
	_, reportsTries := r.Status.TriesLeft() // only a warning
	if r.Status != apdu.OK && !reportsTries {
		return &sm.NotStartedError{Err: fmt.Errorf("%w with the %v: status %v", ErrRefused, h.password.Kind, r.Status)}
	}
	return nil
}

// checkPINState returns an error if the answer to MSE:Set AT says that the PIN must not be tried.
func checkPINState(status apdu.Status) error {
	tries, reportsTries := status.TriesLeft()
	switch {
	case reportsTries && tries == 1:
		return ErrPINSuspended
	case reportsTries && tries == 0, status == apdu.Blocked:
		return ErrPINBlocked
	case status == apdu.Deactivated:
		return ErrPINOff
	}
	return nil
}

// step is one GENERAL AUTHENTICATE, with the tags of what each side sends.
type step struct {
	name         string
	ours, theirs ber.Tag
}

var (
	nonceStep = step{"nonce", 0, 0x80}
	mapStep   = step{"mapping", 0x81, 0x82}
	agreeStep = step{"public key", 0x83, 0x84}
	tokenStep = step{"token", 0x85, 0x86}
)

// generalAuthenticate carries one object, or none if the tag is zero.
func generalAuthenticate(tag ber.Tag, value []byte) apdu.Command {
	if tag != 0 {
		value = object(tag, value)
	}
	c := apdu.Command{INS: apdu.GeneralAuthenticate, Data: object(tagAuthentication, value), Ne: apdu.MaxShortNe}
	if c.IsExtended() {
		c.Ne = apdu.MaxNe
	}
	return c
}

// exchange sends our value for a step, and returns the card's.
func (h *handshake) exchange(ctx context.Context, s step, value []byte) ([]byte, error) {
	c := generalAuthenticate(s.ours, value)
	if s != tokenStep {
		c.CLA = chained
	}
	r, err := apdu.Exchange(ctx, h.card, c)
	if err != nil {
		return nil, err
	}
	if r.Status != apdu.OK {
		return nil, h.refusal(s, r.Status)
	}
	objects, ok := ber.Inside(r.Data, tagAuthentication)
	answer, found := ber.Find(objects, s.theirs)
	// The integrated mapping has no answer, and some cards leave out its empty object.
	optional := s == mapStep && h.Integrated
	missing := !found && !optional
	if !ok || missing {
		return nil, fmt.Errorf("%w: the card's answer does not hold its %s", ErrFailed, s.name)
	}
	return answer, nil
}

// refusal says what a status means as the answer to a step.
func (h *handshake) refusal(s step, status apdu.Status) error {
	failedVerification := status.SW1() == apdu.AuthenticationFailed.SW1()
	if s == tokenStep && failedVerification {
		return fmt.Errorf("%w: status %v", wrongPassword[h.password.Kind], status)
	}
	if s == tokenStep {
		return fmt.Errorf("%w: status %v", ErrTokenRefused, status)
	}
	err := fmt.Errorf("%w at the %s: status %v", ErrRefused, s.name, status)
	if s == nonceStep {
		return &sm.NotStartedError{Err: err}
	}
	return err
}

// maxNonce is twice the longest in use. It bounds the work that a card can cause.
const maxNonce = 64

func (h *handshake) nonce(ctx context.Context) ([]byte, error) {
	encrypted, err := h.exchange(ctx, nonceStep, nil)
	if err != nil {
		return nil, err
	}
	key := sm.DerivePassword(h.Cipher, h.password.secret)
	defer key.Clear()
	wholeBlocks := len(encrypted) > 0 && len(encrypted)%key.BlockSize() == 0
	tooLong := len(encrypted) > maxNonce
	if !wholeBlocks || tooLong {
		return nil, fmt.Errorf("%w: the card's nonce has %d bytes, and must be whole blocks of up to %d", ErrFailed, len(encrypted), maxNonce)
	}
	return key.Decrypt(nil, encrypted), nil
}

// agreement is the outcome of one Diffie-Hellman exchange.
type agreement struct {
	ours, theirs []byte // the public keys, encoded
	shared       group.Element
}

func (h *handshake) agree(ctx context.Context, s step, generator group.Element) (agreement, error) {
	private, err := h.Group.GenerateKey(h.random)
	if err != nil {
		return agreement{}, err
	}
	defer clear(private)
	ours := h.Group.Marshal(h.Group.Multiply(private, generator))
	answer, err := h.exchange(ctx, s, ours)
	if err != nil {
		return agreement{}, err
	}
	key, err := h.Group.Parse(answer)
	if err != nil {
		return agreement{}, fmt.Errorf("%w: the card's %s is %w", ErrFailed, s.name, err)
	}
	theirs := h.Group.Marshal(key)
	if bytes.Equal(ours, theirs) { // it could then send our token back too
		return agreement{}, fmt.Errorf("%w: the card sent our own %s back", ErrFailed, s.name)
	}
	return agreement{ours, theirs, h.Group.Multiply(private, key)}, nil
}

// deriveKeys makes the keys of a channel, or returns ErrAmbiguous. That branch depends on the secret,
// but a secret that takes it is never used.
func deriveKeys(g *group.Group, c sm.Cipher, shared group.Element) (sm.Keys, error) {
	secret := g.Secret(shared)
	defer clear(secret)
	if !g.IsCurve() && secret[0] == 0 {
		return sm.Keys{}, ErrAmbiguous
	}
	return sm.Derive(c, secret), nil
}

// token is what the owner of a public key expects from the other side.
func (h *handshake) token(keys sm.Keys, public []byte) []byte {
	keyTag := tagDHKey
	if h.Group.IsCurve() {
		keyTag = tagPoint
	}
	return keys.Token(object(tagPublicKey, object(tagOID, h.oid()), object(keyTag, public)))
}
