package transfer

import (
	"nfcsec/internal/transfer/pack"
	"nfcsec/internal/transfer/wire"
)

// version3 is version 2 with all of the features that framing.go lists.
type version3 struct{ version2 }

func (version3) comparesFingerprints() bool { return true }

func (version3) hasBusyENCs() bool { return true }

func (version3) limitsSums() bool { return true }

func (version3) hasSecondRound() bool { return true }

func (version3) tellsOmissions() bool { return true }

func (version3) tellsMaxSize() bool { return true }

// marshalWant returns the payload of a want for at most so many sums.
func marshalWant(f framing, maxSums int) []byte {
	if !f.limitsSums() {
		return nil
	}
	return wire.AppendNumbers(nil, int64(maxSums))
}

func parseWant(f framing, payload []byte) (maxSums int, err error) {
	if !f.limitsSums() {
		return pack.MaxChunks, nil
	}
	fields := wire.NewFields(payload)
	maxSums = int(fields.Number(pack.MaxChunks))
	if maxSums == 0 {
		fields.Fail()
	}
	return maxSums, fields.End("a want")
}

// acceptance is the payload of an accept.
type acceptance struct {
	resumable bool
	maxSize   int64 // zero if there is no limit, or none is told
}

func (a acceptance) marshal(f framing) []byte {
	b := []byte{wire.FlagIf(a.resumable, flagResumable)}
	if !f.tellsMaxSize() || a.maxSize == 0 {
		return b
	}
	return wire.AppendNumbers(b, min(a.maxSize, wire.MaxNumber))
}

func parseAcceptance(f framing, payload []byte) (acceptance, error) {
	a := acceptance{resumable: len(payload) > 0 && payload[0]&flagResumable != 0}
	if !f.tellsMaxSize() || len(payload) < 2 {
		return a, nil
	}
	fields := wire.NewFields(payload[1:])
	a.maxSize = fields.Number(wire.MaxNumber)
	return a, fields.End("an accept")
}
