package pcsc

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"
)

var (
	// ErrEscapesOff means that the reader's driver has escape commands, and is set to refuse them.
	ErrEscapesOff = errors.New("the reader's driver refuses escape commands")
	// ErrNoEscapes means that it has none.
	ErrNoEscapes = errors.New("the reader's driver has no escape commands")
)

const (
	getFeatures   = 3400
	vendorEscape  = 3500 // of ACS's drivers, and Microsoft's
	escapeFeature = 0x13
	libccidEscape = 0x42000001
)

// FindEscape finds the control code that takes commands to the reader itself, by sending it a
// harmless query, and returns the reply. Send then uses that code.
func (p *Port) FindEscape(ctx context.Context, query []byte) ([]byte, error) {
	features, _ := p.do(ctx, func() ([]byte, error) { // many drivers have no such list
		return p.handle.Control(ControlCode(p.os, getFeatures), nil)
	})
	listed := listedEscape(features)
	codes := usualEscapes(p.os)
	if listed != 0 {
		codes = append([]uint32{listed}, codes...)
	}
	failure := ErrNoEscapes
	for i, code := range codes {
		p.escape = code
		reply, err := p.Query(ctx, query)
		allowed := listed != 0 && i == 0
		switch {
		case err == nil:
			return reply, nil
		case allowed && errors.Is(err, ErrNotTransacted):
			// The driver allows this escape, so the error has its other meaning: a USB failure.
			return nil, fmt.Errorf("%w: %w", ErrHung, err)
		case errors.Is(err, ErrNotTransacted), errors.Is(err, ErrIncorrectFunction), errors.Is(err, ErrInvalidParameter):
			failure = fmt.Errorf("%w: %w", ErrEscapesOff, err)
		case !errors.Is(err, ErrUnsupported):
			return nil, err
		}
	}
	return nil, &ReaderError{Reader: p.name, Err: failure}
}

// usualEscapes lists the control codes that the drivers of a system use for escape commands.
func usualEscapes(os string) []uint32 {
	codes := []uint32{ControlCode(os, vendorEscape)}
	if os == "darwin" {
		codes = append(codes, ControlCode("windows", vendorEscape))
	}
	if os != "windows" {
		codes = append(codes, libccidEscape)
	}
	return codes
}

// listedEscape returns the escape's control code from the feature list of PC/SC part 10, or zero.
func listedEscape(features cryptobyte.String) uint32 {
	var tag byte
	var value cryptobyte.String
	for features.ReadUint8(&tag) && features.ReadUint8LengthPrefixed(&value) {
		if tag != escapeFeature {
			continue
		}
		var code uint32
		if value.ReadUint32(&code) {
			return code
		}
	}
	return 0
}
