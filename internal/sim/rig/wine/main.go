// Command wine serves models of readers to the stand-in winscard.dll while it runs a command.
// scripts/wine builds and starts it.
package main

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"

	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/sim"
	"nfcsec/internal/sim/passport"
)

// The kinds of call in dll/winscard.c.
const (
	list = iota
	connectDirect
	connectShared
	connectExclusive
	disconnect
	reset
	transmit
	escape
)

// callSizeLimit bounds the data of one call.
const callSizeLimit = 1 << 17

// outcomes are in the order of results there.
var outcomes = []error{
	nil, pcsc.ErrNoReaders, pcsc.ErrUnknownReader, pcsc.ErrSharingViolation, pcsc.ErrNoCard,
	pcsc.ErrCardRemoved, pcsc.ErrProtocolMismatch, pcsc.ErrNotTransacted, pcsc.ErrIncorrectFunction,
}

func main() {
	err := run()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		os.Exit(exit.ExitCode())
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "wine:", err)
		os.Exit(125)
	}
}

func run() error {
	models := flag.String("readers", "acr122u,acr122u", "the `models`, from: "+sim.Models)
	locked := flag.Bool("locked", false, "refuse escapes, as Microsoft's driver does until it is set up")
	mrz := flag.String("passport", "", "lay a passport on reader 0, and write its MRZ to this `file`")
	flag.Parse()
	if flag.NArg() == 0 {
		return errors.New("no command is given")
	}
	field := sim.NewField()
	var slots []sim.Slot
	for model := range strings.FieldsFuncSeq(*models, func(r rune) bool { return r == ',' }) {
		r, err := sim.NewReader(field, model)
		if err == nil && *mrz != "" && len(slots) == 0 {
			r.Place(passport.New())
			err = os.WriteFile(*mrz, []byte(passport.MRZ), 0o600)
		}
		if err != nil {
			return err
		}
		slots = append(slots, renamed{r, len(slots)})
	}
	driver := sim.Windows
	if *locked {
		driver = sim.WindowsOff
	}
	system := sim.NewSystem(driver, slots...)

	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return err
	}
	go func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			go (&client{system: system}).serve(conn)
		}
	}()
	cmd := exec.Command(flag.Arg(0), flag.Args()[1:]...)
	cmd.Stdin = os.Stdin
	cmd.Stdout = os.Stdout
	cmd.Stderr = os.Stderr
	cmd.Env = append(os.Environ(), fmt.Sprint("WINSCARD_PORT=", l.Addr().(*net.TCPAddr).Port))
	return cmd.Run()
}

// renamed numbers a reader as Windows does. The name has characters of one UTF-16 unit and of two.
type renamed struct {
	sim.Slot
	number int
}

func (r renamed) Name() string { return fmt.Sprintf("%s (ü𝄞) %d", r.Slot.Name(), r.number) }

// A client is one context, with at most one reader.
type client struct {
	system pcsc.System
	handle pcsc.Handle
}

func (c *client) serve(conn net.Conn) {
	defer conn.Close()
	defer func() { _, _ = c.call(disconnect, nil) }()
	var head struct{ Kind, Size uint32 }
	r := bufio.NewReader(conn)
	for {
		if err := binary.Read(r, binary.LittleEndian, &head); err != nil {
			return
		}
		if head.Size >= callSizeLimit {
			return
		}
		in := make([]byte, head.Size)
		if _, err := io.ReadFull(r, in); err != nil {
			return
		}
		out, err := c.call(head.Kind, in)
		head.Kind = uint32(slices.IndexFunc(outcomes, func(outcome error) bool { return errors.Is(err, outcome) }))
		head.Size = uint32(len(out))
		reply, _ := binary.Append(nil, binary.LittleEndian, head)
		_, _ = conn.Write(append(reply, out...))
	}
}

func (c *client) call(kind uint32, in []byte) (out []byte, err error) {
	mode, connects := map[uint32]pcsc.Mode{connectDirect: pcsc.Direct, connectShared: pcsc.Shared, connectExclusive: pcsc.Exclusive}[kind]
	switch {
	case kind == list:
		names, err := c.system.Readers()
		if len(names) == 0 {
			return nil, cmp.Or(err, error(pcsc.ErrNoReaders))
		}
		return []byte(strings.Join(names, "\x00") + "\x00\x00"), nil
	case connects:
		c.handle, err = c.system.Connect(string(in), mode)
		return nil, err
	case c.handle == nil:
		return nil, pcsc.ErrInvalidHandle
	case kind == reset:
		return nil, c.handle.Reset()
	case kind == transmit:
		return c.handle.Transmit(in)
	case kind == escape:
		return c.handle.Control(pcsc.ControlCode("windows", 3500), in)
	}
	return nil, c.handle.Close()
}
