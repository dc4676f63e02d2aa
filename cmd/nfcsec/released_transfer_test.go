package main

import (
	"bytes"
	"compress/flate"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/andybalholm/brotli"

	"nfcsec/internal/link"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
)

// This file reads the released framings by itself, so that no change in the product can change what
// it expects.
const (
	helloMagic = "nfcsec"
	helloSize  = len(helloMagic) + 2 // with the version, and 's' for a sender or 'r' for a receiver

	recordData    = 0x04
	recordDeflate = 0x05
	recordEnd     = 0x06
)

func TestReleasedTransfersAreStillSpoken(t *testing.T) {
	for _, release := range releases {
		for _, sender := range []link.Role{link.Initiator, link.Target} {
			t.Run(release+"/"+string(sender), func(t *testing.T) {
				withReleased(t, release, func(t *testing.T, here, there *machine) {
					recording := readRecording(t, "sent-by-"+string(sender)+".txt")
					receiver := here.start("recv --role " + string(sender.Peer()))
					there.replayTransfer(recording, sender, nil)
					receiver.ends(0, "received folder/empty", "received folder/run")
					if got, _ := os.ReadFile("folder/notes.txt"); string(got) != strings.Repeat("the same line again\n", 40) {
						t.Errorf("notes.txt holds %q", got)
					}

					again := here.start("send folder --role " + string(sender))
					there.replayTransfer(recording, sender.Peer(), nil)
					again.ends(0, "sent folder/notes.txt")
				})
			})
		}
	}
}

// The recording has the rest of version 2: times, the proof that a file is held, the changes to an older
// copy, and a confirmation. Only its sender can be replayed, as the sums are salted with that sender's ID.
func TestReleasedSenderStillUpdatesFiles(t *testing.T) {
	withReleased(t, secondRelease, func(t *testing.T, here, there *machine) {
		long := writeLong()
		for _, name := range []string{"same", "changed"} {
			if err := os.WriteFile(name, long, 0o600); err != nil {
				t.Fatal(err)
			}
		}
		psk, err := pki.LoadPSK("team.psk")
		if err != nil {
			t.Fatal(err)
		}
		receiver := here.start("recv --psk-file team.psk --overwrite --keep-times")
		there.replayTransfer(readRecording(t, "update.txt"), link.Initiator, psk)
		receiver.ends(0)

		modified := time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
		for name, want := range map[string][]byte{"same": long, "changed": append(long, "more\n"...), "zeros": make([]byte, 5e6)} {
			info, err := os.Stat(name)
			if err != nil {
				t.Fatal(err)
			}
			if !info.ModTime().Equal(modified) {
				t.Errorf("%s has the time %v", name, info.ModTime())
			}
			if got, _ := os.ReadFile(name); !bytes.Equal(got, want) {
				t.Errorf("%s differs", name)
			}
		}
	})
}

// replayTransfer plays one end of a recording, and expects the other end to mean what it meant then.
func (m *machine) replayTransfer(recording []recordedMessage, role link.Role, psk []byte) {
	ctx := m.t.Context()
	version := recording[0].data[len(helloMagic)]
	m.withChannel(role, psk, func(s *sec.Session) {
		var got, want [][]byte // the other end's ENCs so far
		awaitTurn := func() {
			for !slices.Equal(meaning(got, version), meaning(want, version)) {
				data, err := s.Receive(ctx)
				if err != nil {
					m.t.Fatalf("%v\n got %q\nwant %q", err, meaning(got, version), meaning(want, version))
				}
				// An Initiator offers its newest version. A Target must answer with the released one.
				if len(got) == 0 && role == link.Target && len(data) >= helloSize {
					data[len(helloMagic)] = min(data[len(helloMagic)], version)
				}
				got = append(got, data)
			}
		}
		for _, message := range recording {
			if message.from != role {
				want = append(want, message.data)
				continue
			}
			awaitTurn()
			if err := s.Send(ctx, message.data); err != nil {
				m.t.Fatalf("the other end left: %v", err)
			}
		}
		awaitTurn()
	})
}

// meaning reduces one end's ENCs to what its peer makes of them. It leaves out what an end is free to
// choose: random values, compression, and where data is cut.
func meaning(encs [][]byte, version byte) []string {
	if len(encs) == 0 || len(encs[0]) < helloSize {
		return nil
	}
	hello := encs[0][:helloSize]
	rest := slices.Clone(encs)
	rest[0] = rest[0][helloSize:]
	rest = slices.DeleteFunc(rest, func(enc []byte) bool { return len(enc) == 0 })

	said := []string{fmt.Sprintf("hello %q", hello)}
	switch {
	case len(rest) == 0:
		return said
	case version == 1:
		return append(said, describeRecords(version1Records(slices.Concat(rest...)))...)
	case hello[helloSize-1] == 's':
		return append(said, version2SenderMeaning(rest)...)
	}
	return append(said, version2ReceiverMeaning(rest)...)
}

type framingRecord struct {
	kind    byte
	payload []byte
}

// describeRecords joins the data records that follow one another.
func describeRecords(records []framingRecord) []string {
	var lines []string
	for i, r := range records {
		continuesData := r.kind == recordData && i > 0 && records[i-1].kind == recordData
		if !continuesData {
			lines = append(lines, fmt.Sprintf("%02x ", r.kind))
		}
		lines[len(lines)-1] += fmt.Sprintf("%x", r.payload)
	}
	return lines
}

// version1Records returns the whole records in a stream, with their data inflated.
func version1Records(stream []byte) []framingRecord {
	var records []framingRecord
	for len(stream) >= 4 {
		end := 4 + int(binary.BigEndian.Uint32(stream)&0xffffff)
		if end > len(stream) {
			break
		}
		r := framingRecord{stream[0], stream[4:end]}
		if r.kind == recordDeflate {
			inflated, _ := io.ReadAll(flate.NewReader(bytes.NewReader(r.payload))) // it is flushed, and never ended
			r = framingRecord{recordData, inflated}
		}
		records = append(records, r)
		stream = stream[end:]
	}
	return records
}

// version2ReceiverMeaning reads a receiver's ENCs after its hello. The first one is its state.
func version2ReceiverMeaning(encs [][]byte) []string {
	isConfirmation := func(enc []byte) bool { return bytes.Equal(enc, []byte{2}) }
	state, later := encs[0], encs[1:]
	data := slices.DeleteFunc(slices.Clone(later), isConfirmation)
	said := []string{fmt.Sprintf("state %x", state), fmt.Sprint(len(later)-len(data), " confirmations")}
	return append(said, describeRecords(version2Records(version2Stream(data)))...)
}

// version2SenderMeaning reads a sender's ENCs after its hello. They begin with a random ID, which
// salts each check of the contents, and with how many bytes the sender has received.
func version2SenderMeaning(encs [][]byte) []string {
	const idSize = 16
	first := encs[0]
	if len(first) <= idSize {
		return []string{"no ID"}
	}
	id, received := first[:idSize], first[idSize]
	stream := version2Stream(append([][]byte{first[idSize+1:]}, encs[1:]...))
	records := version2Records(version2Unpack(stream))

	var content, digests []byte
	for i, r := range records {
		switch r.kind {
		case recordData:
			content = append(content, r.payload...)
		case recordEnd:
			digest := sha256.Sum256(content)
			content = nil
			digests = append(digests, digest[:]...)
			check := sha256.Sum256(slices.Concat(id, digests))
			if bytes.Equal(r.payload, check[:16]) {
				records[i].payload = digests // which are the same under any ID
				digests = nil
			}
		}
	}
	return append([]string{fmt.Sprint("received ", received)}, describeRecords(records)...)
}

// version2Stream joins ENCs of plain data, which begin with a zero. It stops at any other kind.
func version2Stream(encs [][]byte) []byte {
	var stream []byte
	for _, enc := range encs {
		if len(enc) > 0 && enc[0] != 0 {
			break
		}
		stream = append(stream, bytes.TrimPrefix(enc, []byte{0})...)
	}
	return stream
}

// version2Unpack returns the contents of the whole frames in a sender's stream.
func version2Unpack(stream []byte) []byte {
	const plain, beginsBrotli, continuesBrotli = 0, 1, 2
	var contents, compressed []byte
	var taken int // of what compressed stands for
	for {
		header, n := binary.Uvarint(stream)
		if n <= 0 || header>>2 > uint64(len(stream)-n) {
			return contents
		}
		frame := stream[n : n+int(header>>2)]
		stream = stream[n+len(frame):]
		switch header & 3 {
		case plain:
			contents = append(contents, frame...)
			continue
		case beginsBrotli:
			compressed, taken = bytes.Clone(frame), 0
		case continuesBrotli:
			compressed = append(compressed, frame...)
		default:
			return contents
		}
		all, _ := io.ReadAll(brotli.NewReader(bytes.NewReader(compressed))) // it is flushed, and never ended
		contents = append(contents, all[min(taken, len(all)):]...)
		taken = len(all)
	}
}

// version2Records returns the whole records in a stream.
func version2Records(stream []byte) []framingRecord {
	var records []framingRecord
	for len(stream) > 0 {
		size, n := binary.Uvarint(stream[1:])
		start := 1 + n
		if n <= 0 || size > uint64(len(stream)-start) {
			break
		}
		end := start + int(size)
		records = append(records, framingRecord{stream[0], stream[start:end]})
		stream = stream[end:]
	}
	return records
}
