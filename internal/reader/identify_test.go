package reader

import (
	"errors"
	"slices"
	"testing"

	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/sim"
)

// refusingReader fails every escape command with one code.
type refusingReader struct {
	sim.Slot
	code     pcsc.Code
	commands int
}

func (r *refusingReader) Escape([]byte) ([]byte, error) {
	r.commands++
	return nil, r.code
}

func TestIdentifyAfterARefusedQuery(t *testing.T) {
	for _, c := range []struct {
		name    string
		code    pcsc.Code
		queried bool
		limit   error
		err     error
	}{
		{name: "Maker Unknown Model", code: pcsc.ErrTimeout, queried: true},
		{name: "Maker Unknown Model", code: pcsc.ErrNotTransacted, queried: true},
		{name: "Maker Unknown Model", code: pcsc.ErrSecurityViolation, queried: true, err: pcsc.ErrSecurityViolation},
		{name: "ACS ACR1252 CL Reader PICC", code: pcsc.ErrTimeout, queried: true, err: pcsc.ErrTimeout},
		{name: "ACS ACR1252 CL Reader PICC", code: pcsc.ErrUnsupported, queried: true, limit: pcsc.ErrEscapesOff}, // acsccid locks its second code
		{name: "Sony RC-S380/P", code: pcsc.ErrTimeout},
	} {
		r := &refusingReader{Slot: sim.NewPlain(sim.NewField(), c.name), code: c.code}
		d, err := identify(t.Context(), sim.NewSystem(sim.ACSCCID, r), c.name, nil)
		if !errors.Is(err, c.err) || (r.commands > 0) != c.queried {
			t.Errorf("%s, %v: %v after %d commands", c.name, c.code, err, r.commands)
		}
		if err == nil && (!d.OnlyAPDUs() || !errors.Is(d.Limit, c.limit)) {
			t.Errorf("%s, %v: %+v", c.name, c.code, d.Info)
		}
	}
}

func TestRankOrdersReadersAsTheDefault(t *testing.T) {
	apdus := []Route{APDU}
	bestFirst := []Info{
		{Initiator: []Route{Raw, APDU}},
		{Err: pcsc.ErrHung},
		{Initiator: apdus, Limit: pcsc.ErrEscapesOff},
		{Initiator: apdus, Name: "Maker Contactless Reader"},
		{Initiator: apdus, Name: "Maker Reader"},
		{Err: ErrUnsupported},
	}
	var ranks []int
	for _, info := range bestFirst {
		ranks = append(ranks, info.rank())
	}
	if !slices.Equal(ranks, []int{0, 1, 2, 3, 4, 5}) {
		t.Errorf("the ranks are %v", ranks)
	}
}
