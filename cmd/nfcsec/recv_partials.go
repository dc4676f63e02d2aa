package main

import (
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/transfer"
)

type partialReport struct {
	Kind     string    `json:"kind"`
	Path     string    `json:"path"`
	Size     int64     `json:"size"`
	Modified time.Time `json:"modified"`
	Removed  bool      `json:"removed"`
}

// partials lists or removes the partial files in the output folder.
func (a *app) partials(remove bool) error {
	if a.cfg.Out == "-" {
		return usagef("standard output has no partial files; name a folder with --out")
	}
	list, err := transfer.Partials(a.cfg.Out, remove)
	var total int64
	for _, p := range list {
		total += p.Size
		report := partialReport{Kind: "partial", Path: p.Path, Size: p.Size, Modified: p.Modified, Removed: remove}
		line := fmt.Sprintf("%s  %8s  %s", p.Modified.Format("2006-01-02 15:04"), size(p.Size), p.Path)
		result(a.console, report, row(line))
	}
	switch {
	case errors.Is(err, transfer.ErrStore):
		return err
	case err != nil:
		return unusableOut(a.cfg.Out, err)
	case len(list) == 0:
		a.notice("there are no partial files in %s", a.cfg.Out)
	case remove:
		a.notice("removed %s of partial files", size(total))
	default:
		a.notice("%s in all; sending the files again resumes them, and --clear-partials removes them", size(total))
	}
	return nil
}
