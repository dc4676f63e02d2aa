package pace

import (
	"context"
	"errors"
	"fmt"
	"io"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
)

var (
	ErrNoChipAuth = errors.New("the card does not offer Chip Authentication")
	ErrChipAuth   = errors.New("the chip failed Chip Authentication")
)

var dg14ID = [2]byte{0x01, 0x0e}

func readChipKey(ctx context.Context, card *sm.Card) (ChipKey, error) {
	reader := sm.FileReader{Card: card}
	f, err := reader.Read(ctx, dg14ID)
	if errors.Is(err, sm.ErrFile) {
		return ChipKey{}, fmt.Errorf("%w: %w", ErrNoChipAuth, err)
	}
	if err != nil {
		return ChipKey{}, err
	}
	return ParseDG14(f.Data)
}

// Authenticate runs Chip Authentication version 1 under a channel, which it closes. It returns the
// channel with the new keys once the chip has shown that it has them.
func (k ChipKey) Authenticate(ctx context.Context, plain apdu.Transmitter, old *sm.Channel, random io.Reader) (*sm.Channel, error) {
	defer old.Close()
	public, keys, err := k.agree(random)
	if err != nil {
		return nil, err
	}
	defer keys.Clear()
	card := &sm.Card{Plain: extendedChecker{plain}, Channel: old}
	for _, c := range k.commands(public) {
		r, err := apdu.Exchange(ctx, card, c)
		if err != nil {
			return nil, err
		}
		if r.Status != apdu.OK {
			return nil, fmt.Errorf("%w: status %v", ErrChipAuth, r.Status)
		}
	}
	channel, err := sm.NewChannel(keys, nil)
	if err != nil {
		return nil, err
	}
	if err := confirmKeys(ctx, &sm.Card{Plain: plain, Channel: channel}); err != nil {
		return nil, err
	}
	return channel, nil
}

// confirmKeys sends one command under the new keys. Any answer with a good MAC shows that the chip
// has them. The command changes nothing, as DG14 was just read.
func confirmKeys(ctx context.Context, card *sm.Card) error {
	_, err := card.Transmit(ctx, sm.SelectFile(dg14ID))
	_, unprotected := errors.AsType[*sm.UnprotectedError](err)
	if unprotected || errors.Is(err, sm.ErrMAC) {
		return fmt.Errorf("%w: it does not hold the key in its DG14: %w", ErrChipAuth, err)
	}
	return err
}

// agree draws our key pair and derives the new keys. The chip's key is known beforehand, so it can
// draw again until the secret is not ambiguous.
func (k ChipKey) agree(random io.Reader) ([]byte, sm.Keys, error) {
	for {
		private, err := k.Group.GenerateKey(random)
		if err != nil {
			return nil, sm.Keys{}, err
		}
		public := k.Group.Multiply(private, k.Group.Base)
		shared := k.Group.Multiply(private, k.public)
		clear(private)
		keys, err := deriveKeys(k.Group, k.Cipher, shared)
		if errors.Is(err, ErrAmbiguous) {
			continue
		}
		return k.Group.Marshal(public), keys, err
	}
}

// commands send our public key: in MSE:Set KAT with 3DES, and otherwise after MSE:Set AT.
func (k ChipKey) commands(public []byte) []apdu.Command {
	const (
		tagKeyInMSE          = 0x91
		tagKeyInAuthenticate = 0x80
	)
	var keyID []byte
	if k.id != absent {
		keyID = object(tagKeyReference, ber.Uint(k.id))
	}
	if k.Cipher == sm.TripleDES {
		data := append(object(tagKeyInMSE, public), keyID...)
		setKAT := apdu.Command{INS: apdu.ManageSecurity, P1: 0x41, P2: 0xa6, Data: data}
		return []apdu.Command{setKAT}
	}
	oid := append([]byte(oidPrefix), arcChipAuth, agreementArc(k.Group), cipherArc(k.Cipher))
	data := append(object(tagProtocol, oid), keyID...)
	setAT := apdu.Command{INS: apdu.ManageSecurity, P1: 0x41, P2: 0xa4, Data: data}
	return []apdu.Command{setAT, generalAuthenticate(tagKeyInAuthenticate, public)}
}
