package ttp

import (
	"crypto/ecdsa"
	"crypto/rand"
	"log/slog"
	"net"
	"os"
	"runtime"
	"sync"
	"testing"
	"time"

	"nfcsec/internal/pdu"
)

// BenchmarkAnswers compares a server that logs each verdict with bare signing on every core.
// The load comes from the same cores, one client on each: a single client leaves the others idle.
func BenchmarkAnswers(b *testing.B) {
	null := must(os.OpenFile(os.DevNull, os.O_WRONLY, 0))
	defer null.Close()
	f := newFixture(b, slog.New(slog.NewTextHandler(null, nil)))
	address, request := serve(b, f.server, nil), pdu.TAEP{Code: pdu.TAEPRequest, Fields: question(f.device.Cert)}.Marshal()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		conn, buffer := must(net.Dial("udp", address)), make([]byte, 2048)
		defer conn.Close()
		const inFlight = 32
		for range inFlight {
			must(conn.Write(request))
		}
		_ = conn.SetReadDeadline(time.Now().Add(time.Minute))
		for pb.Next() {
			must(conn.Read(buffer))
			must(conn.Write(request))
		}
	})
	b.StopTimer()
	answers := float64(b.N) / b.Elapsed().Seconds()
	cores := runtime.GOMAXPROCS(0)
	start := time.Now()
	var signers sync.WaitGroup
	for range cores {
		signers.Go(func() {
			for range b.N / cores {
				must(ecdsa.SignASN1(rand.Reader, f.signer.Key, request[:32]))
			}
		})
	}
	signers.Wait()
	signatures := float64(b.N) / time.Since(start).Seconds()
	b.ReportMetric(answers, "answers/s")
	b.ReportMetric(signatures, "signatures/s")
	b.ReportMetric(answers/signatures, "x-bare")
}
