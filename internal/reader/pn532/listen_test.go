package pn532

import (
	"bytes"
	"errors"
	"testing"
	"testing/synctest"

	"nfcsec/internal/link"
	"nfcsec/internal/reader/readertest"
)

func TestListenSortsActivations(t *testing.T) {
	const (
		initAsTarget = "d48c 01 0101 040506 60 01fe010203040506 0000000000000000 ffff 01fe0102030405060000 00 00"
		atrReq       = "d400 0102030405060708090a 00000030"
	)
	for name, c := range map[string]struct {
		script script
		rate   link.Rate
		err    error
	}{
		"at 106":             {script{reply(initAsTarget, "d58d 04 f011"+atrReq)}, link.Rate106, nil},
		"at 424":             {script{reply(initAsTarget, "d58d 26 11"+atrReq)}, link.Rate424, nil},
		"as a card":          {script{reply(initAsTarget, "d58d 08 e080")}, 0, errAsCard},
		"at an unknown rate": {script{reply(initAsTarget, "d58d 74 11"+atrReq)}, 0, link.ErrNobody},
		"by another command": {script{reply(initAsTarget, "d58d 04 04d40600")}, 0, link.ErrNobody},
		"with no frame":      {script{reply(initAsTarget, "d58d 04")}, 0, link.ErrNobody},
		"with no mode":       {script{reply(initAsTarget, "d58d")}, 0, link.ErrNobody},
		"never":              {script{fail(initAsTarget, ErrNoReply)}, 0, link.ErrNobody},
		"garbled":            {script{fail(initAsTarget, ErrGarbled), version}, 0, link.ErrLost},
	} {
		synctest.Test(t, func(t *testing.T) {
			prepare := script{switchFieldOff, reply("d412 20", "d513"), reply("d408 63013b 6302b0 6303b0 633d00 630d00 633800", "d509")}
			chip := scripted(t, append(prepare, c.script...)...)
			req, err := chip.listen(t.Context(), listenMode{dep: true, card: true}, [8]byte{1, 0xfe, 1, 2, 3, 4, 5, 6})
			if !errors.Is(err, c.err) || req.rate != c.rate {
				t.Errorf("%s: %v at %d", name, err, req.rate)
			}
			if err == nil && !bytes.Equal(req.body, readertest.Hex(atrReq)) {
				t.Errorf("%s: the body is % x", name, req.body)
			}
		})
	}
}
