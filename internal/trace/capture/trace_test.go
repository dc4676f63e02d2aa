package capture

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/trace"
)

var events = []trace.Event{
	{Time: time.Unix(1e9, 1), Layer: trace.Reader, Out: true, Data: []byte{0xff, 0, 0x48, 0, 0}},
	{Time: time.Unix(1e9, 2), Layer: trace.Reader, Data: []byte{}},
	{Time: time.Unix(1e9+1, 3), Layer: trace.PDU, Data: []byte{0x16}},
}

// version1 is those events as the first release wrote them. Every later one must read it.
const version1 = "testdata/version1.pcapng"

func readAll(b []byte) (all []trace.Event, err error) {
	for r := NewScanner(bytes.NewReader(b)); ; {
		e, err := r.Next()
		if err != nil {
			return all, err
		}
		all = append(all, e)
	}
}

func TestWriterPutsEachEventOnDiskAtOnce(t *testing.T) {
	path := filepath.Join(t.TempDir(), "t.pcapng")
	w, err := Create(path)
	if err != nil {
		t.Fatal(err)
	}
	defer w.Close()
	for i, e := range events {
		w.Write(e)
		b, _ := os.ReadFile(path)
		if got, err := readAll(b); !errors.Is(err, io.EOF) || !reflect.DeepEqual(got, events[:i+1]) {
			t.Fatalf("after event %d: %v, %v", i, got, err)
		}
	}
}

func TestVersion1WholeOrCutAnywhere(t *testing.T) {
	whole, _ := os.ReadFile(version1)
	if got, err := readAll(whole); !errors.Is(err, io.EOF) || !reflect.DeepEqual(got, events) {
		t.Fatalf("%v, %v", got, err)
	}
	for n := range whole {
		got, err := readAll(whole[:n])
		endsCleanly := errors.Is(err, ErrCut) || errors.Is(err, io.EOF)
		isPrefix := len(got) == 0 || reflect.DeepEqual(got, events[:len(got)])
		if !endsCleanly || !isPrefix {
			t.Fatalf("cut at %d: %v, %v", n, got, err)
		}
	}
	if _, err := readAll(bytes.Replace(whole, []byte("trace-1"), []byte("trace-2"), 1)); !errors.Is(err, ErrFile) {
		t.Errorf("a later format: %v", err)
	}
	if _, err := readAll(append(whole, "\x06\x00\x00\x00\xfc\xff\xff\xff...."...)); !strings.Contains(err.Error(), "limit") {
		t.Errorf("a huge block: %v", err)
	}
}

func TestOtherFilesAreLeftAlone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "thesis")
	_ = os.WriteFile(path, []byte("chapter 1"), 0o600)
	_, traceErr := Create(path)
	_, logErr := OpenKeyLog(path)
	if b, _ := os.ReadFile(path); !errors.Is(traceErr, ErrFile) || !errors.Is(logErr, ErrFile) || string(b) != "chapter 1" {
		t.Errorf("%q, %v, %v", b, traceErr, logErr)
	}
}

func TestKeyLogVersion1(t *testing.T) {
	path := filepath.Join(t.TempDir(), "keys")
	_ = os.WriteFile(path, []byte("\ufeffNFCSEC1 0A 0b z FF\r\n"), 0o600)
	log, err := OpenKeyLog(path)
	if err != nil {
		t.Fatal(err)
	}
	log.Write([]byte{1}, []byte{2}, "MKA", []byte{3})
	log.Close()
	keys, err := ReadKeys(path)
	if b, _ := os.ReadFile(path); err != nil || !bytes.HasSuffix(b, []byte("\nNFCSEC1 01 02 MKA 03\n")) || !bytes.Equal(keys.Find([]byte{10}, []byte{11}, "Z"), []byte{0xff}) {
		t.Errorf("%q, %v", b, err)
	}
}

func FuzzTrace(f *testing.F) {
	whole, err := os.ReadFile(version1)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(whole)
	f.Add(bigEndianPcapng())
	f.Add(pcapOf(binary.BigEndian, 0xa1b23c4d, 0))
	f.Fuzz(func(t *testing.T, b []byte) {
		got, _ := readAll(b)
		for _, e := range got {
			if !bytes.Contains(b, e.Data) {
				t.Errorf("%x is not in the file", e.Data)
			}
		}
	})
}
