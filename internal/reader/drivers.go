package reader

import (
	"cmp"
	"context"

	"nfcsec/internal/link"
	"nfcsec/internal/reader/acr122"
	"nfcsec/internal/reader/catalog"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/reader/pn532"
	"nfcsec/internal/reader/transparent"
	"nfcsec/internal/reader/udp"
	"nfcsec/internal/trace"
)

// A driver serves one family of PC/SC readers.
type driver struct {
	name catalog.Driver
	// query is harmless to any reader.
	query []byte
	// listens is set if the family can be the Target.
	listens bool
	// attach returns nil if the reply to query is not from this family. It changes nothing.
	attach func(ctx context.Context, port *pcsc.Port, reply []byte) (*Device, error)
}

var drivers = []driver{
	{name: catalog.ACR122, query: acr122.Query(), listens: true, attach: attachACR122},
	{name: catalog.Transparent, query: transparent.Query(), attach: attachTransparent},
}

func attachACR122(ctx context.Context, port *pcsc.Port, reply []byte) (*Device, error) {
	firmware, ok := acr122.Recognise(reply)
	if !ok {
		return nil, nil
	}
	r := acr122.New(port)
	chip := pn532.New(r)
	d := &Device{Info: Info{Driver: string(catalog.ACR122), Firmware: firmware}, claim: r.Claim, reset: r.Reset}
	d.release = func(ctx context.Context) error {
		if port.Awaiting() {
			return acr122.ErrListening
		}
		offErr := chip.FieldOff(ctx)
		restoreErr := r.Restore(ctx)
		return cmp.Or(restoreErr, offErr)
	}
	d.signal = r.Signal
	d.offerChip(chip)
	d.detectsField = func(ctx context.Context) bool {
		// The caller listens when there is a field, and some readers would then never stop.
		return r.EndsListening() && chip.DetectsField(ctx)
	}

	d.PollingOff = r.PollingOff(ctx)
	version, err := chip.Version(ctx)
	if err != nil {
		return nil, err
	}
	d.Chip = version
	if chip.Glitches > 0 {
		if err := r.CheckInStep(ctx); err != nil {
			return nil, err
		}
	}
	return d, nil
}

func (d *Device) offerChip(chip *pn532.Chip) {
	d.detectsField = chip.DetectsField
	d.offer(link.Initiator, Raw, chip.RawInitiator)
	d.offer(link.Initiator, Firmware, chip.FirmwareInitiator)
	d.offer(link.Initiator, APDU, chip.APDUInitiator)
	d.offer(link.Target, Raw, chip.RawTarget)
	d.offer(link.Target, Firmware, chip.FirmwareTarget)
	d.offer(link.Target, APDU, chip.APDUTarget)
}

func attachTransparent(_ context.Context, port *pcsc.Port, reply []byte) (*Device, error) {
	if !transparent.Recognise(reply) {
		return nil, nil
	}
	s := transparent.New(port)
	d := &Device{Info: Info{Driver: string(catalog.Transparent)}, claim: s.Start, release: s.End, disconnect: port.Disconnect}
	d.offer(link.Initiator, Transparent, s.Initiator)
	d.offer(link.Initiator, APDU, plainInitiator(port.System(), port.Name(), port.Tap))
	return d, nil
}

const udpDriver = "udp"

func openUDP(address string, tap trace.Tap) (*Device, error) {
	air, err := udp.Open(address, tap)
	if err != nil {
		return nil, err
	}
	d := &Device{Info: Info{Name: UDPPrefix + address, Driver: udpDriver}, close: air.Close}
	d.offer(link.Initiator, Raw, air.Initiator)
	d.offer(link.Target, Raw, air.Target)
	return d, nil
}
