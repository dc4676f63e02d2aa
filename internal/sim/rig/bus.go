package rig

import (
	"bufio"
	"cmp"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"sync"

	"nfcsec/internal/sim/ccid"
)

// An attachment is a device on the bus, from one plugging to the next unplugging. shim/bus.h has
// the layout of its folder.
type attachment struct {
	address byte
	dir     string
	device  *ccid.Device

	mu        sync.Mutex
	listeners []net.Listener
	bulk      net.Conn
	interrupt net.Conn
	detached  bool
}

func attach(bus string, address byte, d *ccid.Device) (a *attachment, err error) {
	a = &attachment{address: address, dir: filepath.Join(bus, "devices", fmt.Sprint("1-", address)), device: d}
	if err := os.MkdirAll(filepath.Join(a.dir, filepath.Base(a.dir)+":1.0"), 0o755); err != nil {
		return nil, err
	}
	write := func(name, content string) error {
		return os.WriteFile(filepath.Join(a.dir, name), []byte(content), 0o644)
	}
	if err := cmp.Or(
		a.listen("bulk", &a.bulk, a.serve),
		a.listen("interrupt", &a.interrupt, func(net.Conn) {}),
		write("idVendor", fmt.Sprintf("%04x\n", d.Vendor)),
		write("idProduct", fmt.Sprintf("%04x\n", d.Product)),
		write("bcdDevice", fmt.Sprintf("%04x\n", d.Release)),
		write("manufacturer", d.Maker+"\n"),
		write("product", d.Title+"\n"),
		write(filepath.Base(a.dir)+":1.0/bInterfaceClass", "0b\n"),
		write("descriptors", string(d.Descriptors())), // last, as this is what shows the device to libusb
	); err != nil {
		a.detach()
		return nil, err
	}
	return a, nil
}

// listen keeps the newest connection to an endpoint, which is that of the program with the claim.
func (a *attachment) listen(name string, current *net.Conn, serve func(net.Conn)) error {
	l, err := net.Listen("unixpacket", filepath.Join(a.dir, name))
	if err != nil {
		return err
	}
	a.listeners = append(a.listeners, l)
	go func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			a.mu.Lock()
			closeIfOpen(*current)
			*current = conn
			if a.detached {
				conn.Close()
			}
			a.mu.Unlock()
			go serve(conn)
		}
	}()
	return nil
}

func closeIfOpen(conn net.Conn) {
	if conn != nil {
		conn.Close()
	}
}

func (a *attachment) serve(conn net.Conn) {
	packets := bufio.NewReader(conn) // a short read would drop the rest of a packet
	for {
		command, err := ccid.Read(packets)
		if err != nil {
			return
		}
		if reply := a.device.Answer(command); reply != nil {
			_, _ = conn.Write(reply)
		}
	}
}

func (a *attachment) cardChanged() {
	a.mu.Lock()
	conn := a.interrupt
	a.mu.Unlock()
	if conn != nil {
		notify(conn, a.device.Notification())
	}
}

func (a *attachment) detach() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.detached = true
	for _, l := range a.listeners {
		l.Close()
	}
	os.RemoveAll(a.dir)
	closeIfOpen(a.bulk)
	closeIfOpen(a.interrupt)
}
