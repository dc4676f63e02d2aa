package sec_test

import (
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"testing"
	"time"

	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
	"nfcsec/internal/sec/sectest"
)

// BenchmarkHandshake alternates both ends of a handshake with the curve operations that they need:
// each makes a key pair, decompresses a point and runs ECDH, and in PID 03 signs once and verifies
// twice. Run it with -cpu 1, so that time is CPU time.
func BenchmarkHandshake(b *testing.B) {
	for _, name := range []string{"pid2-sch", "pid3-sch"} {
		b.Run(name, func(b *testing.B) {
			curveOps := bareCurveOps(b, sectest.Named(name).PID)
			var whole, bare time.Duration
			for b.Loop() {
				start := time.Now()
				p := newPair(name)
				for _, cfg := range []*sec.Config{&p.a.cfg, &p.b.cfg} {
					cfg.Rand = nil
				}
				p.run(b)
				if p.a.err != nil || p.b.err != nil {
					b.Fatal(p.a.err, p.b.err)
				}
				middle := time.Now()
				curveOps()
				curveOps()
				whole, bare = whole+middle.Sub(start), bare+time.Since(middle)
			}
			b.ReportMetric(float64(whole)/float64(b.N), "ns/op")
			b.ReportMetric(float64(whole)/float64(bare), "x-bare")
		})
	}
}

func bareCurveOps(b *testing.B, pid pdu.PID) func() {
	signer, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	peer, _ := signer.PublicKey.ECDH()
	compressed, digest := sectest.Named("pid2-sch").PDUs.ActRes[1:34], make([]byte, 32)
	return func() {
		key, _ := ecdh.P256().GenerateKey(rand.Reader)
		x, _ := elliptic.UnmarshalCompressed(elliptic.P256(), compressed)
		if _, err := key.ECDH(peer); err != nil || x == nil {
			b.Fatal(err)
		}
		if pid == pdu.PID3 {
			sig, _ := ecdsa.SignASN1(rand.Reader, signer, digest)
			for range 2 {
				if !ecdsa.VerifyASN1(&signer.PublicKey, digest, sig) {
					b.Fatal("the signature does not verify")
				}
			}
		}
	}
}
