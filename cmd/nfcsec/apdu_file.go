package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/safefile"
	"nfcsec/internal/text"
)

const (
	minReadSize = 8
	maxReadSize = 65000
)

// checkRead checks the flags that go with --read-file, and returns the file's identifier.
func (a *app) checkRead(o *apduOptions) (id [2]byte, err error) {
	if o.fileID == "" {
		if o.out != "" {
			return id, usagef("--out goes with --read-file")
		}
		return id, nil
	}
	b, err := text.Hex(o.fileID)
	if err != nil || len(b) != len(id) {
		return id, usagef("--read-file takes four hex digits, such as 011E for EF.COM or 0101 for DG1")
	}
	if o.readSize < minReadSize || o.readSize > maxReadSize {
		return id, usagef("--read-size must be from %d to %d", minReadSize, maxReadSize)
	}
	return [2]byte(b), a.prepareCardOutput(o.out)
}

// prepareCardOutput finds a problem with --out before the card is used.
func (a *app) prepareCardOutput(path string) error {
	switch {
	case path == "":
		return nil
	case path == "-":
		a.takeStdout()
		return nil
	case a.cfg.Overwrite:
		return checkFolderOf(path)
	}
	err := checkNew(path)
	if errors.Is(err, fs.ErrExist) {
		return explain.As(explain.OutputExists, err)
	}
	return err
}

// cardFileReport is the JSON of --read-file.
type cardFileReport struct {
	File   hexBytes `json:"file"`
	Size   int      `json:"size"`
	SHA256 hexBytes `json:"sha256"`
	Path   string   `json:"path,omitempty"`
	Data   hexBytes `json:"data,omitempty"`
	// Incomplete says why this may not be the whole file.
	Incomplete string `json:"incomplete,omitempty"`
	accessReport
}

func (a *app) readFile(ctx context.Context, card openCard, id [2]byte, o *apduOptions) error {
	files := sm.FileReader{
		Card:     card.Transmitter,
		ReadSize: o.readSize,
		Progress: func(done, total int) { a.showProgress(int64(done), int64(total)) },
	}
	f, err := files.ReadAll(ctx, id)
	a.endProgress()
	if errors.Is(err, sm.ErrFile) && card.noPassport != nil {
		return fmt.Errorf("%w; in its master file, %w", card.noPassport, err)
	}
	if err != nil {
		return err
	}
	if f.Incomplete != "" {
		a.warn("%s", f.Incomplete)
	}
	sum := sha256.Sum256(f.Data)
	report := cardFileReport{
		File:         id[:],
		Size:         len(f.Data),
		SHA256:       sum[:],
		Path:         o.out,
		Incomplete:   f.Incomplete,
		accessReport: card.access,
	}
	if o.out == "" {
		report.Data = f.Data
		result(a.console, report, row(fmt.Sprintf("%X", f.Data)))
		return nil
	}
	if err := a.writeCardFile(ctx, o.out, f.Data); err != nil {
		return err
	}
	summary := fmt.Sprintf("read file %X into %s (%s)", id, o.out, size(int64(len(f.Data))))
	result(a.console, report, row(summary))
	return nil
}

func (a *app) writeCardFile(ctx context.Context, path string, data []byte) error {
	switch {
	case path == "-":
		output := a.destination(ctx).Output
		if _, err := output.Write(data); err != nil {
			return err
		}
		return output.Flush()
	case a.cfg.Overwrite:
		return safefile.Replace(path, data, 0o600)
	}
	return safefile.Create(path, data, 0o600)
}
