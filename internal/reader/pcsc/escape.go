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
	escapeFeature = 0x13
	libccidEscape = 0x42000001
)

// FindEscape finds the control code that takes commands to the reader itself, by sending it a
// harmless query, and returns the reply. Send then uses that code.
func (p *Port) FindEscape(ctx context.Context, query []byte) ([]byte, error) {
	codes := []uint32{ControlCode(p.os, 3500)} // ACS's drivers, and Microsoft's
	if p.os == "darwin" {
		codes = append(codes, ControlCode("windows", 3500))
	}
	if p.os != "windows" {
		codes = append(codes, libccidEscape)
	}
	features, _ := p.do(ctx, func() ([]byte, error) { return p.handle.Control(ControlCode(p.os, getFeatures), nil) })
	if code := listedEscape(features); code != 0 {
		codes = append([]uint32{code}, codes...)
	}
	failure := ErrNoEscapes
	for i, code := range codes {
		p.escape = code
		reply, err := p.Query(ctx, query)
		switch {
		case err == nil:
			return reply, nil
		case errors.Is(err, ErrNotTransacted) && i == 0 && listedEscape(features) != 0:
			// Escapes are allowed, so this is the code's other meaning: a USB failure.
			return nil, fmt.Errorf("%w: %w", ErrHung, err)
		case errors.Is(err, ErrNotTransacted), errors.Is(err, ErrIncorrectFunction), errors.Is(err, ErrInvalidParameter):
			failure = fmt.Errorf("%w: %w", ErrEscapesOff, err)
		case !errors.Is(err, ErrUnsupported):
			return nil, err
		}
	}
	return nil, &ReaderError{Reader: p.name, Err: failure}
}

// listedEscape reads the feature list of PC/SC part 10.
func listedEscape(features cryptobyte.String) uint32 {
	var tag byte
	var value cryptobyte.String
	var code uint32
	for features.ReadUint8(&tag) && features.ReadUint8LengthPrefixed(&value) {
		if tag == escapeFeature && value.ReadUint32(&code) {
			break
		}
	}
	return code
}
