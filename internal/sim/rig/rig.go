// Package rig runs a private, real pcscd whose readers are models. It needs Linux, pcscd and a
// C compiler, and neither root nor any change to the system's own pcscd.
package rig

import (
	"bytes"
	"cmp"
	_ "embed"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"nfcsec/internal/sim"
)

//go:embed ifd/handler.c
var handlerSource []byte

// startLimit bounds a wait for pcscd.
const startLimit = time.Minute

// Rig is a running pcscd.
type Rig struct {
	dir       string
	listeners []net.Listener
	prefix    []string // a command that ends by running pcscd
	pcscd     *exec.Cmd
	exited    chan struct{}
	closed    chan struct{}
	closing   sync.Once
	log       bytes.Buffer
}

func newRig() (*Rig, error) {
	dir, err := os.MkdirTemp("", "nfcsec-rig")
	return &Rig{dir: dir, closed: make(chan struct{})}, err
}

func compile(library string, sources ...string) error {
	compiler := cmp.Or(os.Getenv("CC"), "cc")
	args := append([]string{"-shared", "-fPIC", "-o", library}, sources...)
	out, err := exec.Command(compiler, args...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("compiling %s (is gcc installed?): %w\n%s", filepath.Base(library), err, out)
	}
	return nil
}

// Start returns once pcscd has opened every slot. pcscd numbers the names, and lists them in order.
// A small handler of our own imitates the driver.
func Start(driver sim.Driver, slots ...sim.Slot) (_ *Rig, err error) {
	r, err := newRig()
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			r.Close()
		}
	}()
	source, handler := filepath.Join(r.dir, "handler.c"), filepath.Join(r.dir, "handler.so")
	if err := os.WriteFile(source, handlerSource, 0o600); err != nil {
		return nil, err
	}
	if err := compile(handler, source); err != nil {
		return nil, err
	}
	var conf bytes.Buffer
	var opened sync.WaitGroup
	for i, slot := range slots {
		l, err := net.Listen("unix", filepath.Join(r.dir, fmt.Sprint("reader", i)))
		if err != nil {
			return nil, err
		}
		r.listeners = append(r.listeners, l)
		fmt.Fprintf(&conf, "FRIENDLYNAME \"%s\"\nDEVICENAME %s\nLIBPATH %s\n\n", slot.Name(), l.Addr(), handler)
		opened.Add(1)
		go r.serve(l, driver, slot, sync.OnceFunc(opened.Done))
	}
	if err := os.WriteFile(r.conf(), conf.Bytes(), 0o600); err != nil {
		return nil, err
	}
	if err := r.Launch(); err != nil {
		return nil, err
	}
	return r, r.await(func() error {
		opened.Wait()
		return nil
	})
}

// await gives up on ready if pcscd dies or takes too long. ready must end once the listeners are closed.
func (r *Rig) await(ready func() error) error {
	done := make(chan error, 1)
	go func() { done <- ready() }()
	select {
	case err := <-done:
		return err
	case <-r.exited:
	case <-time.After(startLimit):
	}
	r.Close()
	return errors.Join(fmt.Errorf("pcscd did not open its readers (it needs user namespaces, or root):\n%s", &r.log), <-done)
}

func (r *Rig) conf() string   { return filepath.Join(r.dir, "reader.conf") }
func (r *Rig) socket() string { return filepath.Join(r.dir, "pcscd.comm") }

// Dir is a folder that goes when the rig is closed.
func (r *Rig) Dir() string { return r.dir }

// Env is the variable that leads PC/SC clients to this pcscd.
func (r *Rig) Env() string { return "PCSCLITE_CSOCK_NAME=" + r.socket() }

// isolate hides the system's pcscd files and USB readers, and hands pcscd its socket as systemd would.
const isolate = `mount -t tmpfs rig /run || exit
[ ! -d /dev/bus/usb ] || mount -t tmpfs rig /dev/bus/usb
LISTEN_FDS=1 LISTEN_PID=$$ exec "$@"`

// Launch starts pcscd, again after Kill.
func (r *Rig) Launch() error {
	pcscd, err := exec.LookPath("pcscd")
	if err != nil {
		pcscd, err = exec.LookPath("/usr/sbin/pcscd")
	}
	if err != nil {
		return errors.New("pcscd is not installed; scripts/test installs it")
	}
	os.Remove(r.socket())
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: r.socket()})
	if err != nil {
		return err
	}
	l.SetUnlinkOnClose(false)
	defer l.Close()
	socket, err := l.File()
	if err != nil {
		return err
	}
	defer socket.Close()
	namespaces := "-Urmn"
	if os.Geteuid() == 0 && exec.Command("unshare", namespaces, "true").Run() != nil {
		namespaces = "-mn"
	}
	args := slices.Concat([]string{namespaces, "sh", "-c", isolate, "sh"}, r.prefix, []string{pcscd, "--foreground", "--config", r.conf()})
	if help, _ := exec.Command(pcscd, "--help").Output(); bytes.Contains(help, []byte("--disable-polkit")) {
		args = append(args, "--disable-polkit")
	}
	cmd := exec.Command("unshare", args...)
	cmd.ExtraFiles = []*os.File{socket}
	cmd.Stdout = &r.log
	cmd.Stderr = &r.log
	cmd.SysProcAttr = childAttributes()
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	r.pcscd, r.exited = cmd, exited
	return nil
}

// Kill ends pcscd at once. All its files are in its own namespace.
func (r *Rig) Kill() {
	if r.pcscd != nil {
		_ = r.pcscd.Process.Kill()
		<-r.exited
	}
}

func (r *Rig) Close() {
	r.closing.Do(func() { close(r.closed) })
	r.Kill()
	for _, l := range r.listeners {
		l.Close()
	}
	os.RemoveAll(r.dir)
}
