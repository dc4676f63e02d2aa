package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/reader"
	"nfcsec/internal/sim"
	"nfcsec/internal/sim/passport"
)

func (d *demo) passport(ctx context.Context, on sim.Reader) error {
	model := passport.New()
	on.Place(model)
	d.say("")
	d.say("A simulated passport lies on reader A.")
	port, err := reader.OpenCard(ctx, d.system, "0", func(string) {})
	if err != nil {
		return err
	}
	defer port.Close()
	plain := apdu.Card{Port: port, Tap: d.tap}
	mrz, _ := sm.ParseMRZ(passport.MRZ)
	channel, err := sm.BAC(ctx, plain, mrz, rand.Reader)
	if err != nil {
		return err
	}
	defer channel.Close()
	d.say("  Basic Access Control succeeded, with keys from its MRZ")
	f, err := (&sm.FileReader{Card: &sm.Card{Plain: plain, Channel: channel}}).Read(ctx, [2]byte{0x01, 0x02})
	if err == nil && !bytes.Equal(f.Data, model.Files[passport.DG2]) {
		err = errors.New("the file differs from the card's, which is a bug in nfcsec")
	}
	if err != nil {
		return err
	}
	result(d.console, struct {
		Kind string `json:"kind"`
		Size int    `json:"size"`
	}{"passport", len(f.Data)}, row(fmt.Sprintf("  read DG2, %s, under 3DES secure messaging", size(int64(len(f.Data))))))
	return nil
}
