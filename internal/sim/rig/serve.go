package rig

import (
	"encoding/binary"
	"errors"
	"io"
	"net"

	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/sim"
)

// The kinds of call in ifd/handler.c.
const (
	getATR = iota
	reset
	transmit
	control
	watchCard
)

// Results of an IFD handler, which pcscd turns into PC/SC codes.
const (
	ifdNotSupported       = 606
	ifdCommunicationError = 612
	ifdNoCard             = 616
	ifdNoSuchDevice       = 617
)

type header struct{ Kind, Code, Size uint32 }

// serve answers the handler, for each pcscd in turn.
func (r *Rig) serve(l net.Listener, driver sim.Driver, slot sim.Slot, opened func()) {
	defer opened()
	for {
		conn, err := l.Accept()
		if err != nil {
			return
		}
		opened()
		go func() {
			defer conn.Close()
			for err == nil {
				err = r.answer(conn, driver, slot)
			}
		}()
	}
}

func (r *Rig) answer(conn net.Conn, driver sim.Driver, slot sim.Slot) error {
	var h header
	if err := binary.Read(conn, binary.NativeEndian, &h); err != nil {
		return err
	}
	in := make([]byte, h.Size)
	if _, err := io.ReadFull(conn, in); err != nil {
		return err
	}
	var out []byte
	var err error
	switch h.Kind {
	case watchCard:
		watch(r.closed, slot, func() { notify(conn, []byte{0}) })
		return net.ErrClosed
	case reset:
		slot.ResetCard()
		fallthrough
	case getATR:
		out = slot.ATR()
	case transmit:
		out, err = driver.Transmit(slot, in)
	case control:
		out, err = driver.Control(slot, h.Code, in)
	}
	h = header{Size: uint32(len(out))}
	switch {
	case errors.Is(err, pcsc.ErrUnsupported):
		h.Kind = ifdNotSupported
	case errors.Is(err, pcsc.ErrReaderUnavailable):
		h.Kind = ifdNoSuchDevice
	case errors.Is(err, pcsc.ErrNoCard), errors.Is(err, pcsc.ErrCardRemoved):
		h.Kind = ifdNoCard
	case err != nil:
		h.Kind = ifdCommunicationError
	}
	reply, _ := binary.Append(nil, binary.NativeEndian, h)
	_, err = conn.Write(append(reply, out...))
	return err
}
