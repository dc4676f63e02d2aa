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
		apply: func(c *Config, v string) error {
			c.Out = v
			return nil
		}},
	{key: "max-size", fallback: "1GiB", apply: setMaxSize, usage: "the `size` past which a transfer is refused, such as 20MB; 0 is no limit"},
	onOff("overwrite", "", "replace files that exist", func(c *Config) *bool { return &c.Overwrite }),
	onOff("keep-times", "", "give files and folders the sender's modification times", func(c *Config) *bool { return &c.KeepTimes }),
	onOff("no-compress", "", "never compress, so that lengths reveal less", func(c *Config) *bool { return &c.NoCompress }),
}

var sizePattern = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?) *(?:([kmgt])(i?))?b?$`)

func setMaxSize(c *Config, value string) error {
	match := sizePattern.FindStringSubmatch(strings.ToLower(value))
	if match == nil {
		return errors.New("it must be a size such as 5000, 20MB or 1.5GiB")
	}
	number := match[1]
	prefix := match[2]
	base := 1000.0
	if match[3] == "i" {
		base = 1024
	}
	size, _ := strconv.ParseFloat(number, 64)
	if prefix != "" {
		exponent := 1 + strings.Index("kmgt", prefix)
		size *= math.Pow(base, float64(exponent))
	}
	tooLarge := size > 1<<60
	partOfAByte := prefix == "" && strings.Contains(number, ".")
	if tooLarge || partOfAByte {
		return errors.New("it must be a whole number of bytes, below an exabyte")
	}
	c.MaxSize = int64(math.Ceil(size))
	return nil
}
