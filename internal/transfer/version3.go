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
