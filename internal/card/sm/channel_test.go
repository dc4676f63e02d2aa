package sm_test

import (
	"errors"
	"testing"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
)

func TestChannelCounterCarriesAndWraps(t *testing.T) {
	for before, after := range map[string]string{
		"\x00\x00\x00\x00\x7f\xff\xff\xff": "\x00\x00\x00\x00\x80\x00\x00\x00",
		"\x7f\xff\xff\xff\xff\xff\xff\xff": "\x80\x00\x00\x00\x00\x00\x00\x00",
		"\xff\xff\xff\xff\xff\xff\xff\xff": "\x00\x00\x00\x00\x00\x00\x00\x00",
	} {
		c := must(sm.NewChannel(sm.Derive(sm.TripleDES, nil), []byte(before)))
		must(c.Protect(apdu.Command{}))
		equal(t, "SSC", c.SSC(), []byte(after))
	}
}

func TestChannelFitsTheLargestCommand(t *testing.T) {
	c := must(sm.NewChannel(sm.Derive(sm.AES, nil), nil))
	if p := must(c.Protect(apdu.Command{Data: make([]byte, sm.MaxData), Ne: 300})); len(p.Data) > apdu.MaxData {
		t.Errorf("%d bytes once protected", len(p.Data))
	}
	if _, err := c.Protect(apdu.Command{Data: make([]byte, sm.MaxData+1)}); !errors.Is(err, apdu.ErrCommand) {
		t.Error(err)
	}
}
