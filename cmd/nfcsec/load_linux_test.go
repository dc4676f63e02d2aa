package main

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
	"nfcsec/internal/session"
	"nfcsec/internal/testenv"
	"nfcsec/internal/transfer"
)

// memoryMargin is how far, in KiB, the collector may overshoot on a busy machine.
const memoryMargin = 8 << 10

// footprint returns a running process's peak memory in KiB, and its open descriptors.
func (c *child) footprint() (peak, descriptors int) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", c.Process.Pid))
	_, after, _ := strings.Cut(string(status), "VmHWM:")
	_, _ = fmt.Sscan(after, &peak)
	open, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", c.Process.Pid))
	return peak, len(open)
}

// A load is a folder of equal files, of random bytes or of text.
type load struct {
	files, size int
	text        bool
}

// measureTransfer returns the peak memory of send and recv in KiB, and how long send took.
func (s *sandbox) measureTransfer(l load) (peaks [2]int, took time.Duration) {
	folder, random := filepath.Join(s.dir, "load"), rand.NewChaCha8([32]byte{byte(l.size >> 20)})
	s.must(os.RemoveAll(folder))
	s.must(os.RemoveAll(filepath.Join(s.dir, "in")))
	s.must(os.Mkdir(folder, 0o777))
	for i := range l.files {
		data := make([]byte, 0, l.size+100)
		for l.text && len(data) < l.size {
			data = fmt.Appendf(data, "gate %d let in badge %d\n", random.Uint64()%50, random.Uint64()%100_000)
		}
		data = data[:l.size]
		if !l.text {
			_, _ = random.Read(data)
		}
		s.write(fmt.Sprint("load/", i), data)
	}
	// The kernel's own figure for a child of this test would include the test's memory.
	timed := testenv.Need(s, "time") + " -f 'peak %M' "
	receiver := s.start(timed + "nfcsec recv --out in >/dev/null")
	receiver.says("waiting")
	start := time.Now()
	for i, c := range []*child{s.start(timed + "nfcsec send -q load"), receiver} {
		c.ends(0, "peak ")
		_, after, _ := strings.Cut(c.transcript.String(), "peak ")
		_, _ = fmt.Sscan(after, &peaks[i])
		took = cmp.Or(took, time.Since(start))
	}
	return peaks, took
}

func memoryDoesNotGrow(s *sandbox) {
	limits := [2]int{96 << 10, 48 << 10}
	small, _ := s.measureTransfer(load{files: 1, size: 10e6})
	large, _ := s.measureTransfer(load{files: 1, size: 30e6})
	many, _ := s.measureTransfer(load{files: 3000, size: 150, text: true})
	for i, limit := range limits {
		measured := large[i] != 0
		overLimit := max(large[i], many[i]) > limit
		grew := large[i] > small[i]+memoryMargin
		if !measured || overLimit || grew {
			s.Errorf("peaks of %v KiB for 10 MB, %v for 30 MB, and %v for many files", small, large, many)
		}
	}
}

func BenchmarkTransferOverUDP(b *testing.B) {
	binary := testenv.Binary(b)
	for _, l := range []load{{1, 10e6, false}, {1, 100e6, false}, {1, 2e6, true}, {1, 100e6, true}, {1000, 150, true}, {transfer.MaxItems - 1, 150, true}} {
		b.Run(fmt.Sprintf("%dx%dB/text=%v", l.files, l.size, l.text), func(b *testing.B) {
			s := newSandbox(b, binary)
			for b.Loop() {
				peaks, took := s.measureTransfer(l)
				b.ReportMetric(float64(l.files*l.size)/1e6/took.Seconds(), "MB/s")
				b.ReportMetric(float64(peaks[0])/1024, "send-MiB")
				b.ReportMetric(float64(peaks[1])/1024, "recv-MiB")
			}
		})
	}
}

// checkNoGrowth compares a process after a fifth of the rounds, and after all.
func (c *child) checkNoGrowth(rounds int, round func(i int)) {
	var peak, descriptors int
	for i := range rounds {
		round(i)
		if i == rounds/5 {
			peak, descriptors = c.footprint()
		}
	}
	endPeak, endDescriptors := c.footprint()
	c.sandbox.Logf("from %d KiB and %d descriptors to %d and %d", peak, descriptors, endPeak, endDescriptors)
	if peak == 0 || endPeak > peak+memoryMargin || endDescriptors > descriptors {
		c.sandbox.Error("it grew")
	}
}

func tenThousandSessions(s *sandbox) {
	listener := s.start("nfcsec recv --keep-listening --out in >/dev/null 2>&1")
	e, err := session.Open(s.Context(), session.Settings{Reader: s.air, Role: link.Initiator})
	if err != nil {
		s.Fatal(err)
	}
	defer e.Close()
	listener.checkNoGrowth(10_000, func(i int) {
		// One in ten is refused, and one in ten breaks off.
		security := sec.Config{Service: pdu.SCH, PIDs: []pdu.PID{pdu.PID2}}
		if i%10 == 1 {
			security.Service = pdu.SSE
		}
		peer, err := e.Establish(s.Context(), session.Request{Sec: security, Timeout: time.Minute})
		if err == nil {
			if i%10 != 2 {
				err = transfer.NewSender(transfer.FromText("x"), false, transfer.Observer{}).Run(s.Context(), transfer.Peer{Channel: peer, Role: peer.Role, Fingerprint: peer.Fingerprint})
			}
			peer.Close(s.Context())
		}
		if (err != nil) != (i%10 == 1) {
			s.Fatalf("session %d: %v", i, err)
		}
	})
}

func floodOfTheTTP(s *sandbox) {
	s.start("sh -c 'nfcsec keys ca && nfcsec keys issue device ttp'").ends(0, "")
	address := strings.TrimPrefix(s.air, "udp:")
	server := s.start("nfcsec ttp serve -q --cert ttp.pem --key ttp.key --ca ca/ca.pem --listen " + address)
	check := "nfcsec ttp check --ttp-cert ttp.pem device.pem --ttp " + address
	s.start(check).ends(0, "is valid")
	cert, _ := pki.LoadCert(filepath.Join(s.dir, "device.pem"), nil)
	conn, err := net.Dial("udp", address)
	if err != nil {
		s.Fatal(err)
	}
	defer conn.Close()
	good := pdu.TAEP{Code: pdu.TAEPRequest, Fields: &pdu.Fields{
		pdu.NA: noise(16), pdu.NB: noise(16), pdu.CertA: pdu.NewCert(pdu.CertA, cert.Raw), pdu.CertB: pdu.NewCert(pdu.CertB, cert.Raw),
	}}.Marshal()
	r := rand.New(rand.NewPCG(1, 1))
	junk := noise(60_000)
	answer := make([]byte, 2000)
	server.checkNoGrowth(1000, func(int) {
		for range 15 {
			forged := slices.Clone(good)
			forged[r.IntN(len(forged))]++
			for _, packet := range [][]byte{good, forged, junk[:r.IntN(len(junk))>>r.IntN(12)]} {
				_, _ = conn.Write(packet)
			}
		}
		_ = conn.SetReadDeadline(time.Now().Add(time.Second))
		for range 5 { // fewer than were asked for, so that the server stays behind
			_, _ = conn.Read(answer)
		}
	})
	_ = server.Process.Signal(syscall.SIGHUP)
	s.start(check).ends(0, "is valid")
	_ = server.Process.Signal(syscall.SIGTERM)
	server.ends(0, "")
}
