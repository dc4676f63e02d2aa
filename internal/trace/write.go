package trace

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/pcapgo"

	"nfcsec/internal/safefile"
)

const (
	// exportedPDU is the link type whose packets name their own dissector.
	exportedPDU      = 252
	tagDissectorName = 12
	protocolPrefix   = "nfcsec_"
	// interfaceName holds the version of the format.
	interfaceName = "nfcsec-trace-1"
	pcapngMagic   = "\x0a\x0d\x0d\x0a"
)

// ErrFile is wrapped by errors about which file a trace or key log is.
var ErrFile = errors.New("unusable file")

// openOurs opens a file for writing, unless it holds something that does not begin with magic.
func openOurs(path, magic, what string, flag int) (*os.File, error) {
	if path == "-" {
		return nil, fmt.Errorf("%w: a %s cannot go to standard output", ErrFile, what)
	}
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() && info.Size() > 0 {
		start := make([]byte, 64)
		if f, err := os.Open(path); err == nil {
			_, _ = io.ReadFull(f, start)
			f.Close()
		}
		if !bytes.Contains(start, []byte(magic)) {
			return nil, fmt.Errorf("%w: %s exists and is not a %s, so it is left alone", ErrFile, path, what)
		}
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|flag, 0o600)
	if err != nil {
		return nil, fmt.Errorf("%w: %s: %w", ErrFile, path, safefile.Cause(err))
	}
	return f, nil
}

// Writer writes a pcapng file, each event at once so that a crash loses none.
type Writer struct {
	mu   sync.Mutex
	file io.WriteCloser
	ng   *pcapgo.NgWriter
	err  error
}

// Create replaces an earlier capture, and no other kind of file.
func Create(path string) (*Writer, error) {
	f, err := openOurs(path, pcapngMagic, "capture", os.O_TRUNC)
	if err != nil {
		return nil, err
	}
	return NewWriter(f), nil
}

// NewWriter takes over f. Close reports any failure.
func NewWriter(f io.WriteCloser) *Writer {
	w := &Writer{file: f}
	w.ng, w.err = pcapgo.NewNgWriterInterface(f, pcapgo.NgInterface{Name: interfaceName, LinkType: exportedPDU, TimestampResolution: 9},
		pcapgo.NgWriterOptions{SectionInfo: pcapgo.NgSectionInfo{Application: "nfcsec"}})
	if w.err == nil {
		w.err = w.ng.Flush()
	}
	return w
}

// Write is a Tap.
func (w *Writer) Write(e Event) {
	name := []byte(protocolPrefix + e.Layer)
	name = append(name, make([]byte, -len(name)&3)...)
	packet := binary.BigEndian.AppendUint16([]byte{0, tagDissectorName}, uint16(len(name)))
	packet = append(append(append(packet, name...), 0, 0, 0, 0), e.Data...)
	flags := pcapgo.NgEpbFlags{Direction: pcapgo.NgEpbFlagDirectionInbound}
	if e.Out {
		flags.Direction = pcapgo.NgEpbFlagDirectionOutbound
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.err == nil {
		info := gopacket.CaptureInfo{Timestamp: e.Time, CaptureLength: len(packet), Length: len(packet)}
		w.err = cmp.Or(w.ng.WritePacketWithOptions(info, packet, pcapgo.NgPacketOptions{Flags: &flags}), w.ng.Flush())
	}
}

func (w *Writer) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := cmp.Or(w.err, w.file.Close()); err != nil {
		return fmt.Errorf("the trace is incomplete: %w", err)
	}
	return nil
}
