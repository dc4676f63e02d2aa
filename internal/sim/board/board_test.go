package board

import (
	"encoding/hex"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/sim"
)

// These frames are as nfcpy spells them, or were summed by another program.
const (
	ack        = "0000ff00ff00"
	nack       = "0000ffff0000"
	rejected   = ack + "0000ff01ff7f8100"
	wake       = "00000000000000000000"
	getVersion = "0000ff02fed4022a00"
	version    = "0000ff06fad50332010607e800"
	sam        = "0000ff05fbd4140100001700"
	samDone    = ack + "0000ff02fed5151600"
	to921600   = "0000ff03fdd410071500"
	changed    = ack + "0000ff02fed5111a00"
	search     = "0000ff04fcd44a0100e100"
	powerDown  = "0000ff04fcd416b0006600"
	ready      = wake + sam + ">" + samDone + " "
)

// hear returns all that comes until the line is quiet.
func hear(p *Port) (heard []byte) {
	for {
		data, _ := p.Receive(50 * time.Millisecond)
		heard = append(heard, data...)
		if data == nil {
			return heard
		}
	}
}

// Each step is SENT>HEARD, or SENT alone to go on at once, or @BAUD.
func TestBoardIsStrict(t *testing.T) {
	zeros := strings.Repeat("00", 263)
	for name, script := range map[string]string{
		"it sleeps at first":           getVersion + ">",
		"and again until it is set up": wake + getVersion + ">" + ack + version + " " + sam + "> " + ready + getVersion + ">" + ack + version,
		"no radio on a low battery":    wake + search + ">" + rejected,
		"it sleeps after PowerDown":    ready + powerDown + ">" + ack + "0000ff03fdd517001400 " + getVersion + ">",
		"bad checksums get no ACK":     ready + "0000ff02fdd4022a00> 0000ff02fed4022b00>",
		"half a frame is dropped":      ready + "0000ff20e0d4> > " + getVersion + ">" + ack + version,
		"but swallows what follows it": ready + "0000ff20e0d4 " + getVersion + ">",
		"bad commands are rejected":    ready + "0000ff02fed4fe2e00>" + rejected + " 0000ff03fdd410091300>" + rejected,
		"NACK repeats the reply":       ready + getVersion + ">" + ack + version + " " + nack + ">" + version,
		"265 bytes fit":                ready + "0000ffffff0109f6d400" + zeros + "2c00>" + ack + "0000ffffff0109f6d501" + zeros + "2a00",
		"266 do not":                   ready + "0000ffffff010af5d40000" + zeros + "2c00>",
		"255 take a normal frame":      ready + "0000ffff01d400" + zeros[20:] + "2c00>" + ack + "0000ffff01d501" + zeros[20:] + "2a00",
		"a wait needs an abort":        ready + search + ">" + ack + " " + getVersion + "> " + ack + "> " + getVersion + ">" + ack + version,
		"and an abort needs a moment":  ready + search + ">" + ack + " " + ack + getVersion + ">",
		"ACK confirms a speed":         ready + to921600 + ">" + changed + " " + ack + "> " + getVersion + "> @921600 " + getVersion + ">" + ack + version,
		"nothing else does":            ready + to921600 + ">" + changed + " @921600 " + getVersion + ">",
		"nor an ACK that has not left": ready + to921600 + ">" + changed + " " + ack + " @921600 > " + getVersion + ">",
	} {
		synctest.Test(t, func(t *testing.T) {
			b := New(sim.NewField(), Troubles{})
			defer b.Unplug()
			p, _ := b.Open()
			for step := range strings.FieldsSeq(script) {
				if baud, err := strconv.Atoi(step[1:]); step[0] == '@' && err == nil {
					_ = p.SetSpeed(baud)
					continue
				}
				sent, want, waits := strings.Cut(step, ">")
				_ = p.Send(unhex(sent))
				if waits {
					if got := hex.EncodeToString(hear(p)); got != want {
						t.Errorf("%s: %.40s got %q, want %q", name, sent, got, want)
					}
				}
			}
		})
	}
}

func unhex(text string) []byte {
	data, _ := hex.DecodeString(text)
	return data
}

func TestPortTakesTimeForEachByte(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, _ := New(sim.NewField(), Troubles{LeftAt: 9600}).Open()
		_ = p.SetSpeed(9600)
		start := time.Now()
		_ = p.Send(unhex(getVersion))
		// 9 bytes, then 6 and 13, at 960 a second
		hear(p)
		took := time.Since(start) - 50*time.Millisecond
		if took.Round(time.Microsecond) != 29167*time.Microsecond {
			t.Errorf("it took %v", time.Since(start))
		}

		_ = p.Send(unhex(getVersion))
		time.Sleep(10 * time.Millisecond)
		_ = p.SetSpeed(19200)
		if got := hex.EncodeToString(hear(p)); got == "" || strings.Contains(got, "00ff") {
			t.Errorf("at another speed the reply must be noise, and is %q", got)
		}
	})
}
