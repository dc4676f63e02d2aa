package config

import (
	"errors"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// Transfers are the settings of send and recv.
type Transfers struct {
	Out                   string
	MaxSize               int64
	Overwrite, NoCompress bool
	KeepTimes             bool
}

var transferSettings = []setting{
	{key: "out", shape: path, fallback: ".", usage: "the `folder` for received files, or - for standard output",
		apply: func(c *Config, v string) error { c.Out = v; return nil }},
	{key: "max-size", fallback: "1GiB", apply: setMaxSize, usage: "the `size` past which a transfer is refused, such as 20MB; 0 is no limit"},
	onOff("overwrite", "", "replace files that exist", func(c *Config) *bool { return &c.Overwrite }),
	onOff("keep-times", "", "give files and folders the sender's modification times", func(c *Config) *bool { return &c.KeepTimes }),
	onOff("no-compress", "", "never compress, so that lengths reveal less", func(c *Config) *bool { return &c.NoCompress }),
}

var sizePattern = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?) *(?:([kmgt])(i?))?b?$`)

func setMaxSize(c *Config, value string) error {
	m := sizePattern.FindStringSubmatch(strings.ToLower(value))
	if m == nil {
		return errors.New("it must be a size such as 5000, 20MB or 1.5GiB")
	}
	size, _ := strconv.ParseFloat(m[1], 64)
	if m[2] != "" {
		size *= math.Pow(map[string]float64{"": 1000, "i": 1024}[m[3]], float64(1+strings.Index("kmgt", m[2])))
	}
	if size > 1<<60 || m[2] == "" && strings.Contains(m[1], ".") {
		return errors.New("it must be a whole number of bytes, below an exabyte")
	}
	c.MaxSize = int64(math.Ceil(size))
	return nil
}
