package rig

import (
	"cmp"
	"embed"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"nfcsec/internal/sim"
	"nfcsec/internal/sim/ccid"
)

//go:embed shim
var shimSources embed.FS

const maxAddress = 127

// USB is a pcscd that drives the models through the system's own libccid or acsccid. Only libusb
// and libudev are replaced. A model's Unplug and Replug reach pcscd as they would from the kernel.
type USB struct {
	*Rig
	hotplug *net.UnixListener

	mu          sync.Mutex // covers the rest, and each exchange with pcscd
	monitor     net.Conn   // pcscd's end of hotplug
	ports       []*port
	lastAddress byte
}

// A port is the place of one device, which may be plugged in or not.
type port struct {
	*ccid.Device
	attached *attachment // nil while it is unplugged
	plugs    int         // what Plugged said at the last updateBus
	hidden   bool        // pcscd is not told of it
}

// StartUSB returns once pcscd has tried its drivers on every device.
func StartUSB(driver sim.Driver, devices ...*ccid.Device) (_ *USB, err error) {
	r, err := newRig()
	if err != nil {
		return nil, err
	}
	u := &USB{Rig: r, lastAddress: 1} // the hub's
	defer func() {
		if err != nil {
			u.Close()
		}
	}()
	if err := u.Install(driver); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Join(u.bus(), "devices"), 0o755); err != nil {
		return nil, err
	}
	if err := os.CopyFS(r.dir, shimSources); err != nil {
		return nil, err
	}
	sources, _ := filepath.Glob(filepath.Join(r.dir, "shim/*.c"))
	if err := compile(u.shim(), sources...); err != nil {
		return nil, err
	}
	if err := os.WriteFile(r.conf(), nil, 0o600); err != nil {
		return nil, err
	}
	if u.hotplug, err = net.ListenUnix("unixpacket", &net.UnixAddr{Name: filepath.Join(u.bus(), "hotplug")}); err != nil {
		return nil, err
	}
	r.listeners = append(r.listeners, u.hotplug)
	for _, d := range devices {
		p := &port{Device: d}
		if err := u.updateBus(p); err != nil {
			return nil, err
		}
		u.ports = append(u.ports, p)
		go watch(r.closed, d, func() { u.changed(p) })
	}
	r.prefix = []string{"sh", "-c", `mount --bind "$0" ` + systemDrivers + ` && exec "$@"`, u.drivers(), "env", u.preload(), u.busVariable()}
	return u, u.Launch()
}

func (u *USB) bus() string         { return filepath.Join(u.dir, "bus/usb") }
func (u *USB) drivers() string     { return filepath.Join(u.dir, "drivers") }
func (u *USB) shim() string        { return filepath.Join(u.dir, "shim.so") }
func (u *USB) preload() string     { return "LD_PRELOAD=" + u.shim() }
func (u *USB) busVariable() string { return "VIRTUAL_USB=" + u.bus() }

// Launch starts pcscd, again after Kill, and waits for it to try its drivers.
func (u *USB) Launch() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	if err := u.Rig.Launch(); err != nil {
		return err
	}
	closeIfOpen(u.monitor)
	return u.await(func() (err error) {
		u.monitor, err = u.hotplug.Accept()
		if err != nil {
			return err
		}
		_, err = u.monitor.Read(make([]byte, 1))
		return err
	})
}

func (u *USB) changed(p *port) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if p.Plugged() != p.plugs {
		_ = u.updateBus(p)
	} else if p.attached != nil {
		p.attached.cardChanged()
	}
}

// updateBus makes the bus show whether a model is plugged in, and returns when pcscd has dealt with the change.
func (u *USB) updateBus(p *port) (err error) {
	var events [][]byte
	if p.attached != nil {
		p.attached.detach()
		p.Forget()
		events = append(events, []byte{'-', p.attached.address})
		p.attached = nil
	}
	select {
	case <-u.closed:
		return errors.New("the rig is closed")
	default:
	}
	p.plugs = p.Plugged()
	if p.plugs > 0 {
		p.attached, err = attach(u.bus(), u.freeAddress(), p.Device)
		if err == nil && !p.hidden {
			events = append(events, []byte{'+', p.attached.address})
		}
	}
	if u.monitor != nil { // and if this pcscd is dead, the next will find the devices by itself
		for _, event := range events {
			_, _ = u.monitor.Write(event)
		}
		_ = u.monitor.SetReadDeadline(time.Now().Add(startLimit))
		for range events {
			_, _ = u.monitor.Read(make([]byte, 1))
		}
	}
	return err
}

// freeAddress counts up and wraps, as Linux does.
func (u *USB) freeAddress() byte {
	u.lastAddress = max(u.lastAddress%maxAddress+1, 2)
	for _, p := range u.ports {
		if p.attached != nil && p.attached.address == u.lastAddress {
			return u.freeAddress()
		}
	}
	return u.lastAddress
}

func (u *USB) change(index int, do func(*port)) (*attachment, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	p := u.ports[index]
	do(p)
	err := u.updateBus(p)
	return p.attached, err
}

// Unplug pulls a device out, and returns when pcscd knows.
func (u *USB) Unplug(index int) error {
	_, err := u.change(index, func(p *port) { p.Unplug() })
	return err
}

// Plug plugs a device in, and returns when pcscd has tried it. One that is in is pulled out first.
func (u *USB) Plug(index int) error {
	_, err := u.change(index, func(p *port) {
		p.hidden = false
		p.Replug()
	})
	return err
}

// Lend takes a device from pcscd until the next Plug. It returns the variables with which a program
// that uses libnfc drives it over the USB.
func (u *USB) Lend(index int) (env []string, err error) {
	attached, err := u.change(index, func(p *port) {
		p.hidden = true
		p.Replug()
	})
	if attached == nil {
		return nil, cmp.Or(err, errors.New("the reader was unplugged"))
	}
	return []string{u.preload(), u.busVariable(), "LIBNFC_AUTO_SCAN=false", fmt.Sprintf("LIBNFC_DEVICE=acr122_usb:001:%03d", attached.address)}, nil
}

// showRig lays the rig's bus and drivers over the system's. A kernel with no USB has no folder for it.
const showRig = `if [ -d /sys/bus/usb ]; then mount --bind "$0/bus/usb" /sys/bus/usb; else mount --bind "$0/bus" /sys/bus; fi &&
mount --bind "$0/drivers" ` + systemDrivers + ` && exec "$@"`

// Inside returns a command line that runs a program on the rig's machine: the USB in /sys, and the
// installed drivers, are the rig's. Diagnosis looks at both.
func (u *USB) Inside(args ...string) []string {
	if os.Geteuid() == 0 && exec.Command("unshare", "-m", "true").Run() == nil {
		return append([]string{"unshare", "-m", "sh", "-c", showRig, u.dir}, args...)
	}
	// Mounting takes root in a namespace, and a second one restores the user's own IDs.
	return append([]string{
		"unshare", "-Urm", "sh", "-c", showRig, u.dir,
		"unshare", "-U", "--map-user", strconv.Itoa(os.Geteuid()), "--map-group", strconv.Itoa(os.Getegid()),
	}, args...)
}

func (u *USB) Close() {
	u.Rig.Close()
	u.mu.Lock()
	defer u.mu.Unlock()
	closeIfOpen(u.monitor)
	for _, p := range u.ports {
		p.Unplug() // which ends any command that blocks
		_ = u.updateBus(p)
	}
}
