// Package config merges flags, NFCSEC_* variables and a settings file into one validated Config.
package config

import (
	"errors"
	"slices"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
)

// ErrInvalid is wrapped by every error of this package.
var ErrInvalid = errors.New("invalid setting")

// Config is every setting. Where a field is zero, the command decides.
type Config struct {
	Reader    string
	Baud      int
	Role      link.Role
	Route     reader.Route
	Bitrate   link.Rate
	FrameSize int
	Carriage  link.Carriage
	Timeout   time.Duration

	Service       pdu.Service
	PIDs          []pdu.PID
	FixedStartVar bool
	// Beep has the reader signal how a session ended.
	Beep bool

	Credentials
	Transfers

	Trace, KeyLog        string
	JSON, Verbose, Quiet bool

	// File and Profile are those in use, if any.
	File, Profile string
	// Values lists each setting as it was given, and where.
	Values []Value
	// Warnings are about variables that look misspelt, and settings that were passed over.
	// For a command that meets a peer, the Loader reports the latter.
	Warnings []string
}

// Source is where a value came from. Each beats those after it.
type Source string

const (
	FromFlag     Source = "flag"
	FromVariable Source = "env"
	FromProfile  Source = "profile"
	FromFile     Source = "file"
	FromDefault  Source = "default"
)

func (s Source) beats(other Source) bool {
	weakestFirst := []Source{FromFile, FromProfile, FromVariable, FromFlag}
	return slices.Index(weakestFirst, s) > slices.Index(weakestFirst, other)
}

// Value is one setting as text.
type Value struct {
	Key    string
	Texts  []string
	Source Source
	Where  string // the flag, variable or file

	// null tells a key that has no value at all from one that has an empty text or list.
	null bool
	// blankItem is set if a list had a blank item, which Texts leaves out.
	blankItem bool
}

// name is how a message points to the value.
func (v Value) name() string {
	if v.Source == FromFlag {
		return v.Where
	}
	return v.Key + " in " + v.Where
}

// Source returns where a setting came from.
func (c *Config) Source(key string) Source {
	for _, v := range c.Values {
		if v.Key == key {
			return v.Source
		}
	}
	return FromDefault
}
