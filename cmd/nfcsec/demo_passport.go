package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/pace"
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
	port, err := reader.WaitForCard(ctx, d.system, "0", reader.CardObserver{})
	if err != nil {
		return err
	}
	defer port.Close()
	mrz, _ := sm.ParseMRZ(passport.MRZ)
	access := pace.Access{Password: pace.FromMRZ(mrz), Method: pace.Auto, ChipAuth: true, Rand: rand.Reader}
	s, err := access.Open(ctx, apdu.Card{Port: port, Tap: d.tap})
	if err != nil {
		return err
	}
	defer s.Channel.Close()
	for _, line := range describeAccess(s, pace.MRZ) {
		d.say("  %s", line)
	}
	files := sm.FileReader{Card: s.Card}
	dg2 := [2]byte{0x01, 0x02}
	f, err := files.Read(ctx, dg2)
	if err != nil {
		return err
	}
	if !bytes.Equal(f.Data, model.Files[passport.DG2]) {
		return errors.New("the file differs from the card's, which is a bug in nfcsec")
	}
	result(d.console, struct {
		Kind string `json:"kind"`
		Size int    `json:"size"`
		accessReport
	}{"passport", len(f.Data), accessReport{s.Method, true}},
		row(fmt.Sprintf("  read DG2, %s, under %s secure messaging", size(int64(len(f.Data))), s.ChipKey.Cipher.Name())))
	return nil
}
