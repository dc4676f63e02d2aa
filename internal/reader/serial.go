package reader

import (
	"context"

	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/reader/pn532"
	"nfcsec/internal/reader/serial"
	"nfcsec/internal/trace"
)

// SerialPrefix begins the name of a PN532 on a serial port, serial:PORT.
const SerialPrefix = "serial:"

// A Host is a machine whose serial ports are not to be opened in the default way. It can stand
// wherever its System does.
type Host struct {
	pcsc.System
	Serial serial.Options
}

// WithBaud returns a machine like sys, whose serial ports run at a fixed speed.
func WithBaud(sys pcsc.System, baud int) *Host {
	host := hostOf(sys)
	host.Serial.Baud = baud
	return &host
}

func hostOf(sys pcsc.System) Host {
	if host, ok := sys.(*Host); ok {
		return *host
	}
	return Host{System: sys}
}

func openSerial(ctx context.Context, sys pcsc.System, port string, tap trace.Tap) (*Device, error) {
	opts := hostOf(sys).Serial
	opts.Tap = tap
	bus, err := serial.Open(ctx, port, opts)
	if err != nil {
		return nil, err
	}
	chip := pn532.New(bus)
	chip.CanAbort = true
	d := &Device{Info: Info{Name: SerialPrefix + port, Index: -1, Driver: "pn532", Baud: bus.Baud()}, close: bus.Close}
	d.offerChip(chip)
	if d.Chip, err = chip.Version(ctx); err != nil {
		bus.Close()
		return nil, err
	}
	return d, nil
}
