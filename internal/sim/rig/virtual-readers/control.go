package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"nfcsec/internal/sim/rig"
)

// Under controlName this program plugs and unplugs readers, by asking the process that runs the rig.
const (
	controlName     = "virtual-usb"
	controlVariable = "VIRTUAL_USB_CONTROL"

	controlUsage = `With --usb, COMMAND can run these, where N is a place in --readers, from 0:

  virtual-usb unplug N
  virtual-usb plug N                   one that is in is pulled out first
  virtual-usb lend N PROGRAM [ARG...]  takes the reader from pcscd while PROGRAM drives it through libnfc
`
)

type request struct {
	Verb   string
	Reader int
}

type response struct {
	Env   []string
	Error string
}

// serveControl returns the variables under which a command can run virtual-usb. places has the
// place in --readers of each USB device.
func serveControl(u *rig.USB, places []int) (env []string, err error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	bin, socket := filepath.Join(u.Dir(), "bin"), filepath.Join(u.Dir(), "control")
	if err := os.Mkdir(bin, 0o755); err != nil {
		return nil, err
	}
	if err := os.Symlink(self, filepath.Join(bin, controlName)); err != nil {
		return nil, err
	}
	l, err := net.Listen("unix", socket)
	if err != nil {
		return nil, err
	}
	go func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			var req request
			if json.NewDecoder(conn).Decode(&req) == nil {
				res := handle(u, req.Verb, slices.Index(places, req.Reader))
				_ = json.NewEncoder(conn).Encode(res)
			}
			conn.Close()
		}
	}()
	return []string{controlVariable + "=" + socket, "PATH=" + bin + string(os.PathListSeparator) + os.Getenv("PATH")}, nil
}

func handle(u *rig.USB, verb string, device int) (res response) {
	if device < 0 {
		return response{Error: "that place in --readers has no USB reader; they count from 0"}
	}
	var err error
	switch verb {
	case "unplug":
		err = u.Unplug(device)
	case "plug":
		err = u.Plug(device)
	case "lend":
		res.Env, err = u.Lend(device)
	}
	if err != nil {
		res.Error = err.Error()
	}
	return res
}

func sendRequest(req request) (env []string, err error) {
	conn, err := net.Dial("unix", os.Getenv(controlVariable))
	if err != nil {
		return nil, fmt.Errorf("this works only under scripts/virtual-readers --usb: %w", err)
	}
	defer conn.Close()
	if err := json.NewEncoder(conn).Encode(req); err != nil {
		return nil, err
	}
	var res response
	if err := json.NewDecoder(conn).Decode(&res); err != nil {
		return nil, err
	}
	if res.Error != "" {
		return nil, errors.New(res.Error)
	}
	return res.Env, nil
}

func control(args []string) (int, error) {
	plugs := len(args) == 2 && (args[0] == "plug" || args[0] == "unplug")
	lends := len(args) > 2 && args[0] == "lend"
	if !plugs && !lends {
		fmt.Fprint(os.Stderr, controlUsage)
		return exitRig, nil
	}
	reader, err := strconv.Atoi(args[1])
	if err != nil {
		return exitRig, fmt.Errorf("%q is not a place in --readers", args[1])
	}
	signals := catchSignals()
	env, err := sendRequest(request{args[0], reader})
	if err != nil {
		return exitRig, err
	}
	if plugs {
		return 0, nil
	}
	status, err := execute(args[2:], env, signals)
	_, plugErr := sendRequest(request{"plug", reader})
	return status, cmp.Or(err, plugErr)
}
