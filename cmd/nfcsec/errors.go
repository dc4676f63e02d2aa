package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"syscall"

	"nfcsec/internal/config"
	"nfcsec/internal/diag"
	"nfcsec/internal/diag/conform"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec"
	"nfcsec/internal/session"
	"nfcsec/internal/trace/capture"
	"nfcsec/internal/transfer"
)

const (
	exitOther       = 1
	exitUsage       = 2
	exitReader      = 3
	exitNoPeer      = 4
	exitSecurity    = 5
	exitInterrupted = 130
)

// diagnosis is what the user and a script are told about an error, besides its message.
type diagnosis struct {
	exit       int
	code, hint string
}

// explainedError comes with its diagnosis.
type explainedError struct {
	error
	diagnosis
}

func (e explainedError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error {
	return explainedError{fmt.Errorf(format, args...), diagnosis{exit: exitUsage, code: "usage"}}
}

// statusError ends a command whose result has already said what is wrong.
type statusError int

func (e statusError) Error() string { return fmt.Sprint("exit status ", int(e)) }

const (
	hintBothSides = "the peer's own message gives its side; --trace on either end records the exchange for \"nfcsec decode\""
	hintTampering = "try again; if it recurs, something alters the data, or the peer reads the standard differently: record it with --trace and --keylog for \"nfcsec decode\""
)

// knownError is the diagnosis of one kind of error.
type knownError struct {
	kind error
	diagnosis
}

// diagnoses is searched in order, so a cause comes before what it leads to.
var diagnoses = slices.Concat(usageErrors, trustErrors, transferErrors, cardErrors, sessionErrors)

var usageErrors = []knownError{
	{context.Canceled, diagnosis{exitInterrupted, "interrupted", "run it again to go on"}},
	{config.ErrInvalid, diagnosis{exitUsage, "settings", "correct it there; a flag beats a variable, which beats the settings file"}},
	{capture.ErrFile, diagnosis{exitUsage, "file", "check the name given"}},
}

var sessionErrors = []knownError{
	{sec.ErrNoTTP, diagnosis{exitUsage, "usage", "the Initiator asks the TTP, so this end needs its address in --ttp"}},
	{session.ErrLLCP, diagnosis{exitNoPeer, "llcp_only", "phones do not run NFC-SEC; if this peer does despite its ATR, pass --carriage information"}},
	{link.ErrCarriage, diagnosis{exitNoPeer, "carriage", "leave out --carriage protected; the cryptography is the same in information PDUs"}},
	{conform.ErrNothingAccepted, diagnosis{exitOther, "nothing_accepted", `"nfcsec probe" shows what the peer accepts; check --pid, --service and the credentials`}},
	{session.ErrNoPeer, diagnosis{exitNoPeer, "no_peer", hintNoPeer}},
	{sec.ErrTerminated, diagnosis{exitNoPeer, "terminated", "the peer was done, or could not go on; its own message says why"}},
	{link.ErrSilent, diagnosis{exitNoPeer, "silent", "check the other end, or allow it more time with --timeout"}},
	{link.ErrLost, diagnosis{exitNoPeer, "link_lost", "hold the readers still and try again, and check that the other end is still running"}},
	{sec.ErrExhausted, diagnosis{exitOther, "exhausted", "one session carries 16 million messages; start another"}},
	{fs.ErrExist, diagnosis{exitUsage, "exists", "nothing was changed; choose another name, or move that file away"}},
}

var checkHints = map[sec.Check]string{
	sec.CheckPID:        "give both ends the same --pid, and the credentials for it; an Initiator uses only its first",
	sec.CheckService:    "give both ends the same --service; send and recv use sch",
	sec.CheckStartVar:   "give both ends the same --startvar; fixed is unsafe, and only for peers that need it",
	sec.CheckPSK:        `give both ends the same --psk-file; "nfcsec keys show" prints an ID to compare`,
	sec.CheckPolicy:     "give both ends a --ttp-policy that fits: require goes with require or any, and never with never or any",
	sec.CheckTTPAnswer:  "check that --ttp-cert is the certificate of the TTP at that address",
	sec.CheckTTPVerdict: "the TTP's log gives the reason; check the clocks too",
}

func (a *app) diagnose(err error) diagnosis {
	if e, ok := errors.AsType[explainedError](err); ok {
		e.hint = cmp.Or(e.hint, fmt.Sprintf("see %q", a.helpCommand))
		return e.diagnosis
	}
	d := a.diagnoseKind(err)
	if e, ok := errors.AsType[*session.NoPeerError](err); ok && d.code == "no_peer" {
		d.hint = a.noPeerHint(e)
	}
	if errors.Is(err, transfer.ErrNotFramed) {
		d.code, d.hint = "not_framed", "if the peer is not nfcsec, or runs it with --raw, pass --raw here too"
	}
	return d
}

func (a *app) diagnoseKind(err error) diagnosis {
	if reader.CardGone(err) {
		return diagnosis{exitNoPeer, "card_gone", "lay the card flat on the reader and leave it there"}
	}
	if e, ok := errors.AsType[*diag.ModuleError](err); ok {
		return diagnosis{exitReader, "no_reader", fmt.Sprintf(unloadModule, e.Module)}
	}
	if errors.Is(err, reader.ErrPollingOff) {
		return diagnosis{exitReader, "reader", pollingOffHint}
	}
	if reader.Faulty(err) {
		code, hint := a.readerFix(err)
		return diagnosis{exitReader, code, hint}
	}
	if _, ok := errors.AsType[*link.NotPeerError](err); ok {
		return diagnosis{exitNoPeer, "not_a_peer", `take it off the reader; "nfcsec apdu" is the command for cards`}
	}
	for _, d := range diagnoses {
		if errors.Is(err, d.kind) && (d.exit == exitSecurity || !sec.Refused(err)) {
			return d.diagnosis
		}
	}
	if e, ok := errors.AsType[*sec.CheckError](err); ok {
		return diagnosis{exitSecurity, string(e.Check), cmp.Or(checkHints[e.Check], hintTampering)}
	}
	if e, ok := errors.AsType[*sec.PeerError](err); ok {
		return diagnosis{exitSecurity, "peer_refused", peerHint(e)}
	}
	if d := cmp.Or(diagnoseTransfer(err), diagnoseCard(err)); d.code != "" {
		return d
	}
	return diagnosis{exitOther, "failed", "fix that and try again; -v shows more"}
}

// peerHint guesses from how far the handshake got, since an ERROR never tells one check from another.
func peerHint(e *sec.PeerError) string {
	switch {
	case strings.HasPrefix(e.Text, "PID not"):
		return checkHints[sec.CheckPID]
	case strings.HasPrefix(e.Text, "service not"):
		return checkHints[sec.CheckService]
	case strings.HasPrefix(e.Text, "TTP policy"):
		return checkHints[sec.CheckPolicy]
	case e.PID == pdu.PID4 && e.After == pdu.ActRes:
		return "most likely a wrong PSK: " + checkHints[sec.CheckPSK]
	case e.PID == pdu.PID3 && e.After != pdu.Enc:
		return "most likely a certificate is expired, revoked, from an unknown CA or under the wrong name; the peer's own message says which"
	}
	return hintBothSides
}

// report prints an error, and returns the exit status for it.
func (a *app) report(err error) int {
	if status, ok := errors.AsType[statusError](err); ok {
		return int(status)
	}
	d, message := a.diagnose(err), err.Error()
	if d.exit == exitInterrupted {
		message = "interrupted"
	}
	switch {
	case errors.Is(err, syscall.EPIPE) && !errors.Is(err, transfer.ErrStore): // as after "| head"
	case a.json:
		type failure struct {
			Code    string `json:"code"`
			Message string `json:"message"`
			Hint    string `json:"hint"`
		}
		printJSON(a.console, struct {
			Error failure `json:"error"`
		}{failure{d.code, message, d.hint}})
	default:
		a.labelled("error", 31, line("%s", message))
		for _, hint := range hintLines(d.hint) {
			a.labelled("hint", 36, line("%s", hint))
		}
	}
	return d.exit
}
