package reader

import (
	"context"

	"nfcsec/internal/reader/pn532"
	"nfcsec/internal/reader/serial"
	"nfcsec/internal/trace"
)

// SerialPrefix begins the name of a PN532 on a serial port, serial:PORT.
const SerialPrefix = "serial:"

func openSerial(ctx context.Context, opts serial.Options, port string, tap trace.Tap) (*Device, error) {
	opts.Tap = tap
	bus, err := serial.Open(ctx, port, opts)
	if err != nil {
		return nil, err
	}
	chip := pn532.New(bus)
	chip.CanAbort = true
	d := &Device{Info: Info{Name: SerialPrefix + port, Index: -1, Driver: "pn532", Baud: bus.Baud()}, close: bus.Close}
	d.CanAbortListen = true
	d.offerChip(chip)
	d.Chip, err = chip.Version(ctx)
	if err != nil {
		bus.Close()
		return nil, err
	}
	return d, nil
}
