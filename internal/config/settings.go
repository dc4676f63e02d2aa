package config

import (
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
)

// shape says how a setting's text is split and resolved.
type shape int

const (
	single shape = iota
	toggle
	list // separated by commas
	path
	paths
)

// repeats reports whether a setting takes several values.
func (s shape) repeats() bool { return s == list || s == paths }

var services = map[string]pdu.Service{"sse": pdu.SSE, "sch": pdu.SCH}

type setting struct {
	key, short string
	shape      shape
	fallback   string
	// usage names the flag's value in back quotes.
	usage   string
	choices []string
	// apply is called once for each value.
	apply func(c *Config, value string) error
}

func choice(key, fallback, usage string, apply func(c *Config, value string), choices ...string) setting {
	return setting{key: key, fallback: fallback, usage: usage, choices: choices, apply: func(c *Config, value string) error {
		value = strings.ToLower(value)
		if !slices.Contains(choices, value) {
			return fmt.Errorf("it must be one of %s", strings.Join(choices, ", "))
		}
		apply(c, value)
		return nil
	}}
}

func plain(key string, s shape, usage string, field func(*Config) *string) setting {
	return setting{key: key, shape: s, usage: usage, apply: func(c *Config, value string) error {
		*field(c) = value
		return nil
	}}
}

func files(key, usage string, field func(*Config) *[]string) setting {
	return setting{key: key, shape: paths, usage: usage, apply: func(c *Config, value string) error {
		*field(c) = append(*field(c), value)
		return nil
	}}
}

func onOff(key, short, usage string, field func(*Config) *bool) setting {
	return setting{key: key, short: short, shape: toggle, fallback: "false", usage: usage, apply: func(c *Config, value string) (err error) {
		*field(c), err = ParseBool(value)
		return err
	}}
}

var settings = slices.Concat(sessionSettings, credentialSettings, transferSettings, outputSettings)

var sessionSettings = []setting{
	{key: "reader", apply: setReader,
		usage: "the `reader`: a PC/SC name, a unique part of one, its index, serial:PORT or udp:HOST:PORT (default: the only usable one)"},
	choice("baud", "auto", "the `speed` of a serial port, such as 115200; auto is the highest that works",
		func(c *Config, v string) { c.Baud, _ = strconv.Atoi(v) }, "auto", "9600", "19200", "38400", "57600", "115200", "230400", "460800", "921600", "1288000"),
	choice("role", "", "this end's `role`: initiator, target, or auto for each in turn (default: target for recv and listen, else initiator, if the reader can)",
		func(c *Config, v string) { c.Role = link.Role(v) }, "initiator", "target", "auto"),
	choice("route", "auto", "the `route`, which is the method of driving the reader: auto, raw, firmware, transparent or apdu",
		func(c *Config, v string) { c.Route = reader.Route(strings.TrimPrefix(v, "auto")) }, "auto", "raw", "firmware", "transparent", "apdu"),
	choice("bitrate", "424", "the highest `rate` to use, in kbit/s: 106, 212 or 424",
		setBitrate, "106", "212", "424"),
	choice("frame-size", "254", "the longest frame to use, in `bytes`: 64, 128, 192 or 254; the reader may need less",
		func(c *Config, v string) { c.FrameSize, _ = strconv.Atoi(v) }, "64", "128", "192", "254"),
	choice("carriage", "auto", "the `kind` of DEP PDU that carries NFC-SEC: auto, protected or information",
		func(c *Config, v string) { c.Carriage = link.Carriage(v) }, "auto", "protected", "information"),
	{key: "timeout", fallback: "60s", apply: setTimeout, usage: "the `time` to wait for a peer to come, or to answer; 0 is for ever"},

	choice("service", "sse", "the `service`: sse for a shared secret, or sch for a secure channel",
		func(c *Config, v string) { c.Service = services[v] }, "sse", "sch"),
	{key: "pid", shape: list, apply: addPID, choices: []string{"1", "2", "3", "4"},
		usage: "the kind of handshake, 1 to 4; a Target may accept several: `N[,N]` (default: 4 with a PSK, 3 with a certificate, else 2)"},
	choice("startvar", "sequence", "the `rule` for GCM nonces: sequence, or the unsafe fixed",
		func(c *Config, v string) { c.FixedStartVar = v == "fixed" }, "sequence", "fixed"),
	onOff("beep", "", "signal success and failure with the reader's buzzer and light, if it has them", func(c *Config) *bool { return &c.Beep }),
}

var outputSettings = []setting{
	plain("trace", path, "write a pcapng capture to `file`", func(c *Config) *string { return &c.Trace }),
	plain("keylog", path, "the `file` for session keys, with which decode can read a trace", func(c *Config) *string { return &c.KeyLog }),
	onOff("json", "", "print each result as one line of JSON", func(c *Config) *bool { return &c.JSON }),
	onOff("verbose", "v", "show each command, frame and PDU", func(c *Config) *bool { return &c.Verbose }),
	onOff("quiet", "q", "leave out notices, progress, and the line for each item that succeeded", func(c *Config) *bool { return &c.Quiet }),
}

// Keys lists every setting.
func Keys() (keys []string) {
	for _, s := range settings {
		keys = append(keys, s.key)
	}
	return keys
}

func lookup(key string) *setting {
	if i := slices.IndexFunc(settings, func(s setting) bool { return s.key == key }); i >= 0 {
		return &settings[i]
	}
	return nil
}

// ParseBool reads the spellings that YAML and shell users expect.
func ParseBool(value string) (bool, error) {
	switch strings.ToLower(value) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, errors.New("it must be true or false")
}

func validPort(port string) bool {
	n, err := strconv.ParseUint(port, 10, 16)
	return err == nil && n > 0
}

var looksLikePort = regexp.MustCompile(`^(/dev/|COM\d+$)`)

func setReader(c *Config, value string) error {
	if address, ok := strings.CutPrefix(value, reader.UDPPrefix); ok || value == "udp" {
		host, port, err := net.SplitHostPort(address)
		if err != nil || host == "" || !validPort(port) {
			return errors.New("the simulated air is written udp:HOST:PORT, such as udp:127.0.0.1:54321")
		}
	}
	if value == "serial" || value == reader.SerialPrefix || looksLikePort.MatchString(value) {
		return errors.New("a PN532 on a serial port is written serial:PORT, such as serial:/dev/ttyUSB0 or serial:COM3")
	}
	c.Reader = value
	return nil
}

func setBitrate(c *Config, value string) {
	n, _ := strconv.Atoi(value) // it is one of the choices
	c.Bitrate = link.Rate(n)
}

func setTimeout(c *Config, value string) (err error) {
	value = strings.ToLower(strings.ReplaceAll(value, " ", ""))
	if _, err := strconv.ParseFloat(value, 64); err == nil {
		value += "s"
	}
	c.Timeout, err = time.ParseDuration(value)
	if err != nil || c.Timeout < 0 {
		return errors.New("it must be a time such as 30s or 2m, or 0 for no limit")
	}
	return nil
}

func addPID(c *Config, value string) error {
	n, err := strconv.ParseUint(value, 10, 8)
	if err != nil || !slices.Contains(pdu.PIDs(), pdu.PID(n)) {
		return errors.New("a PID is 1, 2, 3 or 4")
	}
	if !slices.Contains(c.PIDs, pdu.PID(n)) {
		c.PIDs = append(c.PIDs, pdu.PID(n))
	}
	return nil
}
