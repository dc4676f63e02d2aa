package systemtest

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
	"nfcsec/internal/trace"
)

// Air time in periods of the 13.56 MHz carrier, with the least gaps that the NFC Forum allows.
const (
	carrier = 13.56e6
	gaps    = 2688 + 6800 // before an answer, and before the next request
	// discovery is the longer of the two ways: 20 ms of field, a poll, its time slot and its answer.
	discovery = 0.020*carrier + 32*(64+8*8) + 512*64 + 32*(64+8*20) + 6800
)

func frameTime(body int, rate link.Rate) float64 {
	if rate == link.Rate106 {
		return float64(128 * (2 + 9*(body+4)))
	}
	return float64(32 * int(link.Rate424/rate) * (64 + 8*(body+3)))
}

// ceiling is the bytes a second of full frames at 424, each with its ACK.
func ceiling(lr int) float64 {
	return float64(lr-3) * carrier / (frameTime(lr, link.Rate424) + frameTime(3, link.Rate424) + gaps)
}

// goodput sends a file, and computes bytes a second from every frame that the Initiator saw.
// LR 192 runs on the models of the ACR122U, and LR 254 on the udp air.
func goodput(tb testing.TB, lr, from int, content []byte) float64 {
	s := newSetup(tb, raw, raw, "pid2-sch")
	rate := link.Rate424
	if lr == 254 {
		free, err := net.ListenPacket("udp", "127.0.0.1:0")
		if err != nil {
			tb.Fatal(err)
		}
		free.Close()
		for _, e := range s.ends {
			e.Reader = reader.UDPPrefix + free.LocalAddr().String()
		}
	}
	periods := float64(discovery)
	s.ends[0].Link.Tap = func(e trace.Event) {
		if e.Layer == trace.Frame || e.Layer == trace.Link {
			periods += frameTime(len(e.Data), rate) + gaps/2
		} else if lr == 254 && len(e.Data) > 4 { // a datagram begins with its rate
			n, _ := strconv.Atoi(string(e.Data[:3]))
			rate = cmp.Or(link.Rate(n), rate)
		}
	}
	s.mustMove(from, content)
	return float64(len(content)) * carrier / periods
}

func logLines(size int) []byte {
	r, when := rand.New(rand.NewPCG(1, 1)), time.Unix(18e8, 0).UTC()
	var b []byte
	for len(b) < size {
		when = when.Add(time.Duration(r.Int64N(1e9)))
		b = fmt.Appendf(b, "time=%s level=INFO msg=verdict from=192.0.2.%d:%d subject=\"CN=gate-%d\" serial=%016x valid=%v\n",
			when.Format(time.RFC3339Nano), r.IntN(255), 32768+r.IntN(28000), r.IntN(50), r.Uint64(), r.IntN(20) > 0)
	}
	return b
}

// Only frames are counted here, on a clock that does not depend on the machine.
func TestGoodputNearTheCeiling(t *testing.T) {
	if got := fmt.Sprintf("%.0f %.0f", ceiling(254)/100, ceiling(192)/100); got != "421 394" {
		t.Fatalf("the ceilings are %s hundred bytes a second", got)
	}
	for from := range 2 {
		inBubble(t, func(t *testing.T) {
			random, logs := goodput(t, 192, from, noise(1e6))/ceiling(192), goodput(t, 192, from, logLines(2e5))/ceiling(192)
			if random < 0.99 || logs < 2 {
				t.Errorf("from end %d: random data gets %.4f of the ceiling, and logs %.2f", from, random, logs)
			}
		})
	}
}

func BenchmarkGoodput(b *testing.B) {
	goroot, _ := exec.Command("go", "env", "GOROOT").Output()
	prose, err := os.ReadFile(filepath.Join(strings.TrimSpace(string(goroot)), "src", "testdata", "Isaac.Newton-Opticks.txt"))
	if err != nil {
		b.Fatal(err)
	}
	for _, data := range []struct {
		name    string
		content []byte
	}{{"random", noise(1e6)}, {"prose", prose}, {"logs", logLines(1e6)}} {
		for _, lr := range []int{254, 192} {
			for from, role := range []string{"initiator", "target"} {
				b.Run(fmt.Sprintf("%s/lr%d/from-%s", data.name, lr, role), func(b *testing.B) {
					var rate float64
					for b.Loop() {
						rate = goodput(b, lr, from, data.content)
					}
					b.ReportMetric(rate/1000, "computed-kB/s")
					b.ReportMetric(rate/ceiling(lr), "x-ceiling")
				})
			}
		}
	}
}
