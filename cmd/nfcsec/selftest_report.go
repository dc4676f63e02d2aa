package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"nfcsec/internal/safefile"
	"nfcsec/internal/trace"
	"nfcsec/internal/trace/capture"
)

// archived is one file of a report.
type archived struct {
	name string
	data []byte
}

// selftestReport writes the report even if the test fails or is interrupted, as that is when it is needed.
func (a *app) selftestReport(ctx context.Context, readers []string, path string) error {
	if path == "" {
		return usagef("--report is empty; give it a file's name")
	}
	if err := checkNew(path); err != nil {
		return err
	}
	var checks, table bytes.Buffer
	quiet := *a
	quiet.console = newConsole(nil, &checks, &checks, false)
	_ = quiet.doctor(ctx)

	stdout := a.stdout
	a.stdout = io.MultiWriter(&table, stdout)
	trials, err := a.selftest(ctx, readers)
	a.stdout = stdout
	if err != nil {
		table.WriteString(line("error: %v", err))
	}

	files := []archived{{"doctor.txt", checks.Bytes()}, {"selftest.txt", table.Bytes()}}
	for i, t := range trials {
		if t.Err != nil {
			name := fmt.Sprintf("%02d-%s-%s-%d-%d", i+1, t.Initiator.Route, t.Target.Route, t.Rate, t.FrameSize)
			files = append(files,
				archived{name + "-initiator.pcapng", pcapng(t.Initiator.Events)},
				archived{name + "-target.pcapng", pcapng(t.Target.Events)},
			)
		}
	}
	if writeErr := safefile.Create(path, archive(path, files), 0o666); writeErr != nil {
		return writeErr
	}
	a.notice("wrote %s, which holds no key", path)
	return err
}

// buffer is a file in memory.
type buffer struct{ bytes.Buffer }

func (*buffer) Close() error { return nil }

func pcapng(events []trace.Event) []byte {
	var b buffer
	w := capture.NewWriter(&b)
	for _, e := range events {
		w.Write(e)
	}
	w.Close()
	return b.Bytes()
}

// archive packs files in the format that the name calls for. Writing to memory cannot fail.
func archive(name string, files []archived) []byte {
	name = strings.ToLower(name)
	if strings.HasSuffix(name, ".tar.gz") || strings.HasSuffix(name, ".tgz") {
		return packTarGz(files)
	}
	return packZip(files)
}

func packTarGz(files []archived) []byte {
	var b bytes.Buffer
	z := gzip.NewWriter(&b)
	w := tar.NewWriter(z)
	for _, f := range files {
		_ = w.WriteHeader(&tar.Header{Name: f.name, Mode: 0o644, Size: int64(len(f.data)), ModTime: time.Now()})
		_, _ = w.Write(f.data)
	}
	w.Close()
	z.Close()
	return b.Bytes()
}

func packZip(files []archived) []byte {
	var b bytes.Buffer
	w := zip.NewWriter(&b)
	for _, f := range files {
		entry, _ := w.CreateHeader(&zip.FileHeader{Name: f.name, Method: zip.Deflate, Modified: time.Now()})
		_, _ = entry.Write(f.data)
	}
	w.Close()
	return b.Bytes()
}
