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

var dg14 = [2]byte{0x01, 0x0e}

func readChipKey(ctx context.Context, card *sm.Card) (ChipKey, error) {
	f, err := (&sm.FileReader{Card: card}).Read(ctx, dg14)
	if errors.Is(err, sm.ErrFile) {
		err = fmt.Errorf("%w: %w", ErrNoChipAuth, err)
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
	for _, c := range k.commands(public) {
		r, err := apdu.Exchange(ctx, &sm.Card{Plain: longKeys{plain}, Channel: old}, c)
		if err != nil {
			return nil, err
		} else if r.Status != apdu.OK {
			return nil, fmt.Errorf("%w: status %v", ErrChipAuth, r.Status)
		}
	}
	channel, err := sm.NewChannel(keys, nil)
	if err != nil {
		return nil, err
	}
	// Any answer with a good MAC will do. This command changes nothing, as DG14 was just read.
	_, err = (&sm.Card{Plain: plain, Channel: channel}).Transmit(ctx, sm.SelectFile(dg14))
	if _, bare := errors.AsType[*sm.UnprotectedError](err); bare || errors.Is(err, sm.ErrMAC) {
		err = fmt.Errorf("%w: it does not hold the key in its DG14: %w", ErrChipAuth, err)
	}
	if err != nil {
		return nil, err
	}
	return channel, nil
}

// agree knows the chip's key beforehand, so it can draw until the secret is not ambiguous.
func (k ChipKey) agree(random io.Reader) (public []byte, keys sm.Keys, err error) {
	for {
		private, err := k.Group.GenerateKey(random)
		if err != nil {
			return nil, keys, err
		}
		public = k.Group.Marshal(k.Group.Multiply(private, k.Group.Base))
		keys, err = deriveKeys(k.Group, k.Cipher, k.Group.Multiply(private, k.public))
		if clear(private); err == nil {
			return public, keys, nil
		}
	}
}

func (k ChipKey) commands(public []byte) []apdu.Command {
	var id []byte
	if k.id >= 0 {
		id = ber.Append(nil, 0x84, ber.Uint(k.id)...)
	}
	if k.Cipher == sm.TripleDES {
		return []apdu.Command{{INS: 0x22, P1: 0x41, P2: 0xa6, Data: append(ber.Append(nil, 0x91, public...), id...)}}
	}
	oid := append([]byte(oidPrefix), arcChipAuth, 1+bit(k.Group.IsCurve()), cipherArc(k.Cipher))
	return []apdu.Command{
		{INS: 0x22, P1: 0x41, P2: 0xa4, Data: append(ber.Append(nil, 0x80, oid...), id...)},
		generalAuthenticate(0x80, public),
	}
}
