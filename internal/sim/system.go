package sim

import (
	"encoding/binary"
	"slices"
	"sync"
	"time"

	"nfcsec/internal/reader/pcsc"
)

// Driver is the software between PC/SC and a reader, which decides on escapes.
type Driver int

const (
	ACSCCID    Driver = iota // ACS's driver for Linux
	LibCCID                  // with escapes allowed
	LibCCIDOff               // as installed
	MacACS                   // lists no features
	Windows                  // with EscapeCommandEnable
	WindowsOff               // as installed
)

// Drivers names those that a real pcscd can stand in front of.
var Drivers = map[string]Driver{"acsccid": ACSCCID, "libccid": LibCCID, "libccid-locked": LibCCIDOff}

// Control codes.
const (
	getFeatures   = 0x42000d48
	acsEscape     = 0x42000dac
	libccidEscape = 0x42000001
	windowsEscape = 0x003136b0
)

// escapeCodes has the code of an escape, for the drivers that allow one.
var escapeCodes = map[Driver]uint32{ACSCCID: acsEscape, LibCCID: libccidEscape, MacACS: windowsEscape, Windows: windowsEscape}

// Control is SCardControl under this driver.
func (d Driver) Control(slot Slot, code uint32, in []byte) ([]byte, error) {
	escape, allowsEscapes := escapeCodes[d]
	// Each feature is a tag, a length and a control code.
	features := []byte{0x12, 4, 0x42, 0x33, 0x00, 0x12}
	const escapeFeature = 0x13
	switch {
	case allowsEscapes && code == escape, d == ACSCCID && code == windowsEscape:
		return d.run(slot, slot.Escape, in)
	case code == getFeatures && (d == ACSCCID || d == LibCCID):
		features = append(features, escapeFeature, 4)
		return binary.BigEndian.AppendUint32(features, escape), nil
	case code == getFeatures && d == LibCCIDOff:
		return features, nil
	case code == libccidEscape && (d == LibCCIDOff || d == ACSCCID):
		return nil, pcsc.ErrNotTransacted
	case d == Windows || d == WindowsOff:
		return nil, pcsc.ErrIncorrectFunction
	}
	return nil, pcsc.ErrUnsupported
}

// Transmit is SCardTransmit under this driver.
func (d Driver) Transmit(slot Slot, apdu []byte) ([]byte, error) {
	return d.run(slot, slot.Transmit, apdu)
}

// run sends a command. Only ACS's drivers take a reply with a stale sequence number; libccid waits
// for another until the reader is unplugged.
func (d Driver) run(slot Slot, send func([]byte) ([]byte, error), command []byte) ([]byte, error) {
	plugs := slot.Plugged()
	reply, err := send(command)
	isStale := slot.Quirks().StaleSeq && len(command) > StaleSeqSize
	isLibCCID := d == LibCCID || d == LibCCIDOff
	if !isStale || !isLibCCID {
		return reply, err
	}
	deadline := time.Now().Add(time.Hour)
	for slot.Plugged() == plugs && time.Now().Before(deadline) {
		time.Sleep(100 * time.Millisecond)
	}
	return nil, pcsc.ErrReaderUnavailable
}

// System is a pcsc.System in this process.
type System struct {
	driver Driver
	slots  []Slot

	mu        sync.Mutex
	down      error
	starts    int
	holders   map[Slot]*handle
	heldUntil map[Slot]time.Time
}

func NewSystem(driver Driver, slots ...Slot) *System {
	return &System{driver: driver, slots: slots, holders: map[Slot]*handle{}, heldUntil: map[Slot]time.Time{}}
}

// Hold lets another program have a reader to itself for a while, from now.
func (s *System) Hold(slot Slot, d time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.heldUntil[slot] = time.Now().Add(d)
}

// Restart breaks every handle. Until the next Restart, calls fail with down, unless it is nil.
func (s *System) Restart(down error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.down = down
	s.starts++
	clear(s.holders)
}

func (s *System) OS() string {
	switch s.driver {
	case MacACS:
		return "darwin"
	case Windows, WindowsOff:
		return "windows"
	}
	return "linux"
}

func (s *System) Readers() (names []string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, slot := range s.slots {
		if slot.Plugged() > 0 && s.down == nil {
			names = append(names, slot.Name())
		}
	}
	return names, s.down
}

func (s *System) Connect(name string, mode pcsc.Mode) (pcsc.Handle, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.IndexFunc(s.slots, func(slot Slot) bool { return slot.Name() == name && slot.Plugged() > 0 })
	switch {
	case s.down != nil:
		return nil, s.down
	case i < 0:
		return nil, pcsc.ErrUnknownReader
	case s.holders[s.slots[i]] != nil, time.Now().Before(s.heldUntil[s.slots[i]]):
		return nil, pcsc.ErrSharingViolation
	case mode != pcsc.Direct && s.slots[i].ATR() == nil:
		return nil, pcsc.ErrNoCard
	}
	h := &handle{system: s, slot: s.slots[i], mode: mode, starts: s.starts, plugs: s.slots[i].Plugged()}
	s.holders[h.slot] = h
	return h, nil
}

type handle struct {
	system        *System
	slot          Slot
	mode          pcsc.Mode
	starts, plugs int
}

func (h *handle) check() error {
	h.system.mu.Lock()
	defer h.system.mu.Unlock()
	switch {
	case h.starts != h.system.starts:
		return pcsc.ErrNoService
	case h.plugs != h.slot.Plugged():
		return pcsc.ErrReaderUnavailable
	case h.system.holders[h.slot] != h:
		return pcsc.ErrInvalidHandle
	}
	return nil
}

func (h *handle) Control(code uint32, in []byte) ([]byte, error) {
	if err := h.check(); err != nil {
		return nil, err
	}
	return h.system.driver.Control(h.slot, code, in)
}

func (h *handle) Transmit(apdu []byte) ([]byte, error) {
	switch err := h.check(); {
	case err != nil:
		return nil, err
	case h.mode == pcsc.Direct:
		return nil, pcsc.ErrProtocolMismatch
	case h.slot.ATR() == nil:
		return nil, pcsc.ErrCardRemoved
	}
	return h.system.driver.Transmit(h.slot, apdu)
}

func (h *handle) Reset() error {
	h.slot.ResetCard()
	return h.check()
}

func (h *handle) Close() error {
	h.system.mu.Lock()
	defer h.system.mu.Unlock()
	if h.system.holders[h.slot] == h {
		delete(h.system.holders, h.slot)
	}
	return nil
}
