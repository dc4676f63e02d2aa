package main

import (
	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/diag"
	"nfcsec/internal/reader"
)

// This file holds the old names for what package explain does. Each goes with its last caller.

const (
	exitOther    = explain.ExitOther
	exitUsage    = explain.ExitUsage
	exitReader   = explain.ExitReader
	exitNoPeer   = explain.ExitNoPeer
	exitSecurity = explain.ExitSecurity
)

type diagnosis struct {
	exit       int
	code, hint string
}

type explainedError struct {
	error
	diagnosis
}

func (e explainedError) Unwrap() error { return e.error }

func (a *app) diagnose(err error) diagnosis {
	e := a.explain(err)
	return diagnosis{e.Exit, e.Code, e.Hint}
}

func (a *app) explainTrust(err error) error { return err }

func (a *app) readerFix(err error) (code, fix string) {
	return "", explain.ReaderHint(err, a.hintContext())
}

func (a *app) limitFix(info reader.Info) string { return explain.LimitHint(info, a.hintContext()) }

func (a *app) obstacleFix(e *diag.UnlistedError) string {
	return explain.UnlistedHint(e, a.hintContext())
}

func (a *app) unlisted(listed []string) []*diag.UnlistedError {
	return diag.Machine{System: a.system, Root: a.root}.Unlisted(listed)
}

func (a *app) onAMac(hint string) string {
	if a.system.OS() == "darwin" {
		hint += "\ntwo readers on one Mac may share a lock, so that the one that listens blocks the other; use two machines"
	}
	return hint
}
