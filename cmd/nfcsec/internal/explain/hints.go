package explain

import (
	"errors"
	"fmt"
	"runtime"
	"strings"

	"nfcsec/internal/pki"
	"nfcsec/internal/reader"
	"nfcsec/internal/session"
)

// A hinter words the next step for an error that its row matches.
type hinter func(error, Context) string

// say is a hint that is always the same.
func say(hint string) hinter {
	return func(error, Context) string { return hint }
}

// perOS is a hint that differs between systems. Any other system gets the one for Linux.
type perOS struct{ linux, macOS, windows string }

func (p perOS) hint(_ error, c Context) string {
	switch c.System.OS() {
	case "darwin":
		return p.macOS
	case "windows":
		return p.windows
	}
	return p.linux
}

// These hints are used in more than one place.
const (
	hintPID = "give both ends the same --pid, and the credentials for it; an Initiator uses only its first" +
		"; paired devices both need --peer or --paired"
	hintService   = "give both ends the same --service; send and recv use sch"
	hintPSK       = `give both ends the same --psk-file; "nfcsec keys show" prints an ID to compare`
	hintPolicy    = "give both ends a --ttp-policy that fits: require goes with require or any, and never with never or any"
	hintTTPAnswer = "check that --ttp-cert is the certificate of the TTP at that address"
	hintTampering = "try again; if it recurs, something alters the data, or the peer reads the standard differently: " +
		`record it with --trace and --keylog for "nfcsec decode"`
	hintRaw        = "if the peer is not nfcsec, or runs it with --raw, pass --raw here too"
	hintSharedLock = "two readers on one Mac may share a lock, so that the one that listens blocks the other; use two machines"

	hintChannelEnded = "the secure channel has ended and its keys are gone; check the keys and counter, and start again"
	hintAltered      = "this may not be the genuine document, or its answer was altered"
	hintAPDU         = "a command is CLA INS P1 P2, then Lc and data if any, then Le if any"
)

func seeHelp(_ error, c Context) string {
	return fmt.Sprintf("see %q", c.Command+" --help")
}

func forgetPeerHint(err error, _ Context) string {
	conflict, _ := errors.AsType[*pki.ConflictError](err)
	return "to replace it, run this and pair again: nfcsec peers forget " + Quoted(conflict.Known.Name) +
		"; or else give the other end another --name"
}

func linkLostHint(err error, c Context) string {
	if inPairCommand(err, c) {
		return "nothing was stored, and a pairing never tries again by itself: run it on both ends once more; " +
			"if the link keeps breaking, add --frame-size 64 --bitrate 106"
	}
	return "hold the readers still and try again, and check that the other end is still running"
}

// noPeerHint says what else could be done with the reader that waited.
func noPeerHint(err error, c Context) string {
	hint := "start the other end in the opposite --role, or both with --role auto"
	if inPairCommand(err, c) {
		hint = `run "nfcsec pair" on the other end too`
	}
	hint += ", and hold the readers flat together; --timeout 0 waits for ever"

	e, ok := errors.AsType[*session.NoPeerError](err)
	if !ok {
		return hint
	}
	switch {
	case errors.Is(e, session.ErrUnstable):
		hint = "hold the readers flat and still, a few millimetres apart, and away from metal; swap the roles with --role\n" +
			`with both readers on one machine, "nfcsec selftest" finds the flags that work`
	case e.Blocked:
		return "something holds up this reader for seconds at a time; " + hintSharedLock
	case e.Reader.OnlyAPDUs():
		hint = "this reader links only in APDUs, so the other end must be an ACR122U or a PN532 with --role target, and an nfcsec that has the apdu route\n" +
			"hold the readers flat together; if this one still does not see it, pass --route apdu there"
	}
	if e.Reader.Limit != nil {
		hint += "\n" + LimitHint(e.Reader, c)
	}
	if reader.InPCSC(e.Reader.Name) {
		hint = withSharedLockHint(hint, c)
	}
	return hint
}

func nothingWorksHint(_ error, c Context) string {
	const hint = "hold them flat and still, a few millimetres apart, and away from metal; --report FILE saves what a bug report needs"
	return withSharedLockHint(hint, c)
}

// withSharedLockHint adds a line to hint on macOS.
func withSharedLockHint(hint string, c Context) string {
	if c.System.OS() == "darwin" {
		return hint + "\n" + hintSharedLock
	}
	return hint
}

// Quoted writes a name or a path so that it can be pasted into a command line.
func Quoted(word string) string {
	if !strings.ContainsAny(word, " '\"$&;|<>()*?[]{}#!`") {
		return word
	}
	if runtime.GOOS == "windows" {
		return `"` + word + `"`
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
