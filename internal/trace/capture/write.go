package capture

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"sync"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/pcapgo"

	"nfcsec/internal/safefile"
	"nfcsec/internal/trace"
)

const (
	// exportedPDU is the link type whose packets name their own dissector.
	exportedPDU    = 252
	protocolPrefix = "nfcsec_"
	// interfaceName holds the version of the format.
	interfaceName = "nfcsec-trace-1"
	pcapngMagic   = "\x0a\x0d\x0d\x0a"
)

// The tags before a packet's data. They outlast filters, merges and pcap, as pcapng's options do not.
// Wireshark has no private tags, so three of its own stand in.
const (
	tagEnd           = 0
	tagDissectorName = 12
	tagWriter        = 25 // "source port": random, and the same throughout a trace
	tagSize          = 26 // "destination port": of the data
	tagCount         = 30 // "original frame number": see Origin.Count
	tagDirection     = 35

	directionSent, directionReceived = 0, 1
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

	id, count uint32
	packets   uint64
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
	w := &Writer{file: f, id: rand.Uint32() | 1}
	w.ng, w.err = pcapgo.NewNgWriterInterface(f, pcapgo.NgInterface{Name: interfaceName, LinkType: exportedPDU, TimestampResolution: 9},
		pcapgo.NgWriterOptions{SectionInfo: pcapgo.NgSectionInfo{Application: "nfcsec"}})
	w.flush()
	return w
}

// Write is a trace.Tap.
func (w *Writer) Write(e trace.Event) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.err != nil {
		return
	}
	w.packets++
	if e.Layer.Counted() {
		w.count++
	}
	packet := w.packet(e)
	info := gopacket.CaptureInfo{Timestamp: e.Time, CaptureLength: len(packet), Length: len(packet)}
	flags := pcapgo.NgEpbFlags{Direction: pcapgo.NgEpbFlagDirectionInbound}
	if e.Out {
		flags.Direction = pcapgo.NgEpbFlagDirectionOutbound
	}
	w.err = w.ng.WritePacketWithOptions(info, packet, pcapgo.NgPacketOptions{Flags: &flags})
	w.flush()
}

// flush writes out what is buffered, unless a write has failed.
func (w *Writer) flush() {
	if w.err == nil {
		w.err = w.ng.Flush()
	}
}

// packet returns the tags and then the data of an event.
func (w *Writer) packet(e trace.Event) []byte {
	name := []byte(protocolPrefix + e.Layer)
	name = append(name, make([]byte, padding(len(name)))...)
	direction := uint32(directionReceived)
	if e.Out {
		direction = directionSent
	}
	b := appendTag(nil, tagDissectorName, name)
	b = appendNumberTag(b, tagWriter, w.id)
	b = appendNumberTag(b, tagSize, uint32(len(e.Data)))
	b = appendNumberTag(b, tagCount, w.count)
	b = appendNumberTag(b, tagDirection, direction)
	b = appendTag(b, tagEnd, nil)
	return append(b, e.Data...)
}

func appendTag(b []byte, tag uint16, value []byte) []byte {
	b = binary.BigEndian.AppendUint16(b, tag)
	b = binary.BigEndian.AppendUint16(b, uint16(len(value)))
	return append(b, value...)
}

func appendNumberTag(b []byte, tag uint16, n uint32) []byte {
	return appendTag(b, tag, binary.BigEndian.AppendUint32(nil, n))
}

// Close ends the trace with its number of packets, which shows that none was cut off.
func (w *Writer) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.err == nil {
		end := pcapgo.NgInterfaceStatistics{LastUpdate: time.Now(), PacketsReceived: w.packets, PacketsDropped: pcapgo.NgNoValue64}
		w.err = w.ng.WriteInterfaceStats(0, end)
		w.flush()
	}
	closeErr := w.file.Close()
	if err := cmp.Or(w.err, closeErr); err != nil {
		return fmt.Errorf("the trace is incomplete: %w", err)
	}
	return nil
}
