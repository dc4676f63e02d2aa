package reader

import (
	"cmp"
	"context"
	"regexp"

	"nfcsec/internal/link"
	"nfcsec/internal/reader/acr122"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/reader/pn532"
	"nfcsec/internal/reader/transparent"
	"nfcsec/internal/reader/udp"
	"nfcsec/internal/trace"
)

// A driver serves one family of PC/SC readers.
type driver struct {
	// names matches the readers that are likely to be of this family.
	names *regexp.Regexp
	// query is harmless to any reader.
	query []byte
	// listens is set if the family can be the Target.
	listens bool
	// attach returns nil if the reply to query is not from this family. It changes nothing.
	attach func(ctx context.Context, port *pcsc.Port, reply []byte) (*Device, error)
}

var drivers = []driver{
	{regexp.MustCompile(`(?i)ACR ?122|ACR ?38U-CCID|AET65|^    CCID USB`), acr122.Query(), true, attachACR122},
	{regexp.MustCompile(`(?i)ACR ?1[25]52|ACM ?1252|RC-S300|PaSoRi`), transparent.Query(), false, attachTransparent},
}

func attachACR122(ctx context.Context, port *pcsc.Port, reply []byte) (*Device, error) {
	firmware, ok := acr122.Recognise(reply)
	if !ok {
		return nil, nil
	}
	r := acr122.New(port)
	chip := pn532.New(r)
	d := &Device{Info: Info{Driver: "acr122", Firmware: firmware, PollingOff: r.PollingOff(ctx)}, claim: r.Claim, reset: r.Reset}
	d.release = func(ctx context.Context) error {
		if port.Awaiting() {
			return acr122.ErrListening
		}
		offErr := chip.FieldOff(ctx)
		return cmp.Or(r.Restore(ctx), offErr)
	}
	d.offerChip(chip)
	d.feels = func(ctx context.Context) bool { return r.EndsListening() && chip.FeelsField(ctx) } // or a listen on that cue would be final
	var err error
	if d.Chip, err = chip.Version(ctx); err == nil && chip.Glitches > 0 {
		err = r.CheckInStep(ctx)
	}
	return d, err
}

func (d *Device) offerChip(chip *pn532.Chip) {
	d.feels = chip.FeelsField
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
	d := &Device{Info: Info{Driver: "transparent"}, claim: s.Start, release: s.End, lend: port.Lend}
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
