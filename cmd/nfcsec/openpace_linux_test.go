package main

import (
	"bufio"
	"bytes"
	"crypto/sha1"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/sim"
	"nfcsec/internal/sim/rig"
	"nfcsec/internal/testenv"
)

// outsideChip is a sim.Card that only frames APDUs. All its cryptography is OpenPACE's, in a process
// of its own.
type outsideChip struct {
	t   *testing.T
	in  io.Writer
	out *bufio.Scanner

	mu       sync.Mutex
	group    byte
	files    map[string][]byte
	selected []byte
	password []byte
}

func startOutsideChip(t *testing.T) *outsideChip {
	for _, header := range []string{"eac/eac.h", "openssl/provider.h"} {
		if _, err := os.Stat("/usr/include/" + header); err != nil {
			testenv.Missing(t, header+" is not installed")
		}
	}
	program := filepath.Join(t.TempDir(), "chip")
	if out, err := exec.Command("cc", "-o", program, "testdata/openpace/chip.c", "-leac", "-lcrypto").CombinedOutput(); err != nil {
		t.Fatalf("cc: %v\n%s", err, out)
	}
	cmd := exec.CommandContext(t.Context(), program)
	in, _ := cmd.StdinPipe()
	out, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() })
	return &outsideChip{t: t, in: in, out: bufio.NewScanner(out)}
}

// try returns nil if OpenPACE refuses.
func (c *outsideChip) try(verb string, parts ...[]byte) []byte {
	fmt.Fprintf(c.in, "%s %x\n", verb, slices.Concat(parts...))
	c.out.Scan()
	if b, err := hex.DecodeString(c.out.Text()); err == nil {
		return b
	}
	return nil
}

func (c *outsideChip) call(verb string, parts ...[]byte) []byte {
	b := c.try(verb, parts...)
	if b == nil {
		c.t.Errorf("OpenPACE refused %s %x", verb, parts)
	}
	return b
}

func berObject(tag ber.Tag, parts ...[]byte) []byte {
	return ber.Append(nil, tag, slices.Concat(parts...)...)
}

// oid is under BSI's: a protocol, then DH or ECDH, then perhaps the cipher.
func (c *outsideChip) oid(protocol byte, cipher ...byte) []byte {
	agreement := byte(1) // DH
	if c.group >= 8 {
		agreement = 2 // ECDH
	}
	return append([]byte{4, 0, 0x7f, 0, 7, 2, 2, protocol, agreement}, cipher...)
}

func (c *outsideChip) personalize(group, cipher byte, dg1 []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.group = group
	cardAccess := berObject(0x31, berObject(0x30, berObject(0x06, c.oid(4, cipher)), []byte{2, 1, 2, 2, 1, group}))
	c.files = map[string][]byte{"\x01\x1c": cardAccess, "\x01\x01": dg1, "\x01\x0e": berObject(0x6e, berObject(0x31,
		berObject(0x30, berObject(0x06, c.oid(1)), c.call("chip-key", []byte{group, cipher})),
		berObject(0x30, berObject(0x06, c.oid(3, cipher)), []byte{2, 1, 1})))}
}

func (c *outsideChip) ATR() []byte { return []byte{0x3b, 0x80, 0x80, 0x01, 0x01} }
func (c *outsideChip) Reset()      {}

const (
	outsideMRZ = "L898902C<369080619406236"
	outsideCAN = "027182"
	outsidePIN = "314159"
)

var success = []byte{0x90, 0}

func (c *outsideChip) Transmit(b []byte) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	command, _ := apdu.ParseCommand(b)
	objects, _ := ber.Split(command.Data)
	switch {
	case command.CLA == 0x0c:
		return c.protected(command, objects)
	case command.INS == 0x22:
		kind, _ := ber.Find(objects, 0x83)
		mrz := sha1.Sum([]byte(outsideMRZ))
		c.password = map[string][]byte{"\x01": mrz[:], "\x02": []byte(outsideCAN), "\x03": []byte(outsidePIN)}[string(kind)]
		c.call("offer", c.files["\x01\x1c"])
		return success
	case command.INS == 0x86:
		inner, _ := ber.Inside(command.Data, 0x7c)
		// The card answers with the next tag. The first step has no object, and takes the password.
		o := ber.Object{Tag: 0x7f, Value: c.password}
		if len(inner) > 0 {
			o = inner[0]
		}
		verbs := map[ber.Tag]string{0x7f: "nonce", 0x81: "map", 0x83: "agree", 0x85: "token"}
		if out := c.try(verbs[o.Tag], o.Value); out != nil {
			return append(berObject(0x7c, berObject(o.Tag+1, out)), success...)
		}
		return []byte{0x63, 0}
	case command.INS == 0xa4 && string(command.Data) != "\x01\x1c":
		return []byte{0x69, 0x82}
	}
	data, status := c.file(command)
	return append(data, status...)
}

// file takes SELECT and READ BINARY. It refuses a read that runs past the end.
func (c *outsideChip) file(command apdu.Command) (data, status []byte) {
	if command.INS == 0xa4 {
		c.selected = c.files[string(command.Data)]
		return nil, success
	}
	offset := int(command.P1)<<8 | int(command.P2)
	if offset+command.Ne > len(c.selected) {
		return nil, []byte{0x6b, 0}
	}
	return slices.Clone(c.selected[offset:][:command.Ne]), success
}

func (c *outsideChip) protected(command apdu.Command, objects []ber.Object) []byte {
	c.call("count")
	mac, _ := ber.Find(objects, 0x8e)
	if !bytes.Equal(mac, c.call("mac", c.call("pad", command.Header()), command.Data[:len(command.Data)-10])) {
		return []byte{0x69, 0x88}
	}
	if sealed, ok := ber.Find(objects, 0x87); ok {
		command.Data = c.call("decrypt", sealed[1:])
	}
	if le, ok := ber.Find(objects, 0x97); ok {
		command.Ne = int(le[0])
	}
	var data, readerKey []byte
	status := success
	switch command.INS {
	case 0x22:
		objects, _ = ber.Split(command.Data)
		readerKey, _ = ber.Find(objects, 0x91)
	case 0x86:
		objects, _ = ber.Inside(command.Data, 0x7c)
		readerKey, _ = ber.Find(objects, 0x80)
		data = berObject(0x7c)
	default:
		data, status = c.file(command)
	}
	c.call("count")
	if data != nil {
		data = berObject(0x87, []byte{1}, c.call("encrypt", data))
	}
	data = append(data, berObject(0x99, status)...)
	answer := slices.Concat(data, berObject(0x8e, c.call("mac", data)), status)
	if readerKey != nil {
		c.call("chip-auth", readerKey)
	}
	return answer
}

func TestOpenPACEAsTheChip(t *testing.T) {
	needRig(t)
	chip, s := startOutsideChip(t), newSandbox(t, testenv.Binary(t))
	slot, err := sim.NewReader(sim.NewField(), "acr1252u")
	s.must(err)
	slot.Place(chip)
	r, err := rig.Start(sim.ACSCCID, slot)
	s.must(err)
	defer r.Close()
	s.env = append(s.env, r.Env(), "NFCSEC_READER=")
	s.write("mrz", []byte(outsideMRZ))
	s.write("can", []byte(outsideCAN))
	s.write("pin", []byte(outsidePIN))
	dg1 := berObject(0x61, noise(500))
	for _, group := range []byte{0, 1, 2, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18} {
		kinds := []string{"mrz", "can", "pin"}
		if group < 8 {
			kinds = kinds[:2] // with DH, a PIN now and then needs a second run
		}
		for i, cipher := range []string{"3DES", "AES-128", "AES-192", "AES-256"} {
			chip.personalize(group, byte(i+1), dg1)
			c := s.start(fmt.Sprintf("nfcsec apdu --%s-file %[1]s --chip-auth --read-file 0101", kinds[i%len(kinds)]))
			c.ends(0, fmt.Sprintf("%X\n", dg1))
			if strings.Count(c.transcript.String(), cipher+"\n") != 2 {
				t.Errorf("group %d, %s:\n%s", group, cipher, &c.transcript)
			}
		}
	}
	s.start("nfcsec apdu --can-file pin --read-file 0101").ends(explain.ExitSecurity, "refused the CAN")
}
