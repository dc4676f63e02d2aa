package dep

import (
	"bytes"
	"cmp"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/link"
)

const (
	zeroID = "00000000000000000000"
	atrReq = "> d400" + zeroID + "000000b0"
	atrRes = "< d501" + zeroID + "00000008b0"
)

func zeroRandom(o link.Options) link.Options {
	o.Rand = bytes.NewReader(make([]byte, 100))
	return o
}

// runInitiator runs an Initiator that sends pdu and receives one, against a scripted Target.
func runInitiator(t *testing.T, opts link.Options, pdu []byte, steps ...string) (answer []byte, err error) {
	synctest.Test(t, func(t *testing.T) {
		a, played := newAir(), make(chan struct{})
		go func() {
			defer close(played)
			a.play(t, link.Initiator, steps...)
		}()
		defer func() { <-played }()
		opts.MaxRate = cmp.Or(opts.MaxRate, link.Rate106)
		opts.StartSlow = true
		var conn *link.Conn
		if conn, err = Initiate(t.Context(), a, zeroRandom(opts)); err != nil {
			return
		}
		defer conn.Close()
		if err = conn.Send(t.Context(), pdu); err == nil {
			answer, err = conn.Receive(t.Context())
		}
	})
	return answer, err
}

func TestInitiatorOnTheWire(t *testing.T) {
	sixtyOne := strings.Repeat("aa", 61)
	for name, tc := range map[string]struct {
		opts  link.Options
		size  int
		steps []string
	}{
		"PSL, a poll and RLS": {link.Options{MaxRate: link.Rate424}, 1, []string{
			atrReq, atrRes, "> d404001203", "< d50500", "> d40620aa", "< d50720", "> d40621", "< d507210102", "> d40a", "< d50b"}},
		"a refused rate": {link.Options{MaxRate: link.Rate424}, 1, []string{
			atrReq, atrRes, "> d404001203", "> d404000903", "< d50500", "> d40620aa", "< d507200102"}},
		"a Target without NFC-SEC": {link.Options{}, 1, []string{
			atrReq, "< d501" + zeroID + "0000000830", "> d40600aa", "< d507000102"}},
		"information by choice": {link.Options{Carriage: link.Information}, 1, []string{
			"> d400" + zeroID + "00000030", atrRes, "> d40600aa", "< d507000102"}},
		"chaining both ways at LR 64": {link.Options{}, 123, []string{
			atrReq, "< d501" + zeroID + "0000000880", "> d40630" + sixtyOne, "< d50740", "> d40631" + sixtyOne, "< d50741",
			"> d40622aa", "< d5073201", "> d40643", "< d5073302", "> d40640", "< d50720"}},
		"ATN after silence": {link.Options{}, 1, []string{
			atrReq, atrRes, "> d40620aa", "> d40680", "< ?", "> d40680", "< d50780", "> d40620aa", "< d507200102"}},
		"NACK after damage": {link.Options{}, 1, []string{
			atrReq, atrRes, "> d40620aa", "< ?", "> d40650", "> d40650", "< d507200102"}},
		"RTOX": {link.Options{}, 1, []string{atrReq, atrRes, "> d40620aa", "< d5079005", "> d4069005", "< d507200102"}},
	} {
		t.Run(name, func(t *testing.T) {
			answer, err := runInitiator(t, tc.opts, bytes.Repeat([]byte{0xaa}, tc.size), tc.steps...)
			if err != nil || !bytes.Equal(answer, []byte{1, 2}) {
				t.Errorf("got %x, %v", answer, err)
			}
		})
	}
}

func TestInitiatorGivesUpOnBrokenRules(t *testing.T) {
	for _, answer := range []string{"d50721", "d50740", "d50750", "d50780", "d5079000", "d507903c", "d5072401", "d5072801", "d507e0", "d50b"} {
		_, err := runInitiator(t, link.Options{}, []byte{0xaa}, atrReq, atrRes, "> d40620aa", "< "+answer)
		if !errors.Is(err, link.ErrLost) || !errors.Is(err, ErrProtocol) {
			t.Errorf("%s: %v", answer, err)
		}
	}
}

// echo answers each PDU with itself, after a delay.
func echo(t *testing.T, a *air, opts link.Options, delay time.Duration) error {
	conn, err := Accept(t.Context(), a, 8, zeroRandom(opts))
	if err != nil {
		return err
	}
	defer conn.Close()
	for {
		pdu, err := conn.Receive(t.Context())
		if err == nil {
			time.Sleep(delay)
			err = conn.Send(t.Context(), pdu)
		}
		if err != nil {
			return err
		}
	}
}

func TestTargetOnTheWire(t *testing.T) {
	sixty := strings.Repeat("aa", 60)
	for name, tc := range map[string]struct {
		delay time.Duration
		steps []string
	}{
		"each answer has the kind of its request": {0, []string{
			atrReq, atrRes, atrReq, atrRes, "> d40620aa", "< d50720aa", "> d40601bb", "< d50701bb", "> d40622", "< d50722", "> d408", "< d509"}},
		"PSL once, and its FSL holds": {0, []string{
			atrReq, atrRes, "> d404001200", "< d50500", "> d404000903", "< -",
			"> d40620" + sixty + "bbcc", "< d50730" + sixty + "bb", "> d40641", "< d50721cc", "> d40a", "< d50b"}},
		"repeats deliver nothing twice": {0, []string{
			atrReq, atrRes, "> d40630aa", "< d50740", "> d40630aa", "< d50740", "> d40621bb", "< d50721aabb",
			"> d40680", "< d50780", "> d40621bb", "< d50721aabb", "> d40651", "< d50721aabb", "> d40622", "< d50722", "> d40a", "< d50b"}},
		"silence for what is invalid": {0, []string{
			atrReq, atrRes, "> ?", "> d40621aa", "> d40650", "> d40640", "> d4062801aa", "> d4062401aa", "> d402", "> d40a01", "> d404001303", "< -",
			"> d40620aa", "< d50720aa", "> d40a", "< d50b"}},
		"a DID": {0, []string{
			"> d400" + zeroID + "03000080", "< d501" + zeroID + "03000008b0", "> d40620aa", "< -",
			"> d4062403" + sixty + "bb", "< d5073403" + sixty, "> d4064503", "< d5072503bb", "> d40a03", "< d50b03"}},
		"RTOX while busy": {time.Second, []string{
			atrReq, atrRes, "> d40620aa", "< d5079026", "> d40650", "< d5079026", "> d4069026", "< d50720aa",
			"> d4069026", "< d50720aa", "> d40a", "< d50b"}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a := newAir()
				go a.play(t, link.Target, tc.steps...)
				if err := echo(t, a, link.Options{Timeout: time.Minute}, tc.delay); !errors.Is(err, link.ErrLost) {
					t.Errorf("got %v, want the link released", err)
				}
				synctest.Wait()
			})
		})
	}
}

func TestTargetThatDemandsProtectedPDUs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newAir()
		go a.play(t, link.Target, atrReq, atrRes, "> d40600aa")
		if err := echo(t, a, link.Options{Carriage: link.Protected}, 0); !errors.Is(err, link.ErrCarriage) {
			t.Error(err)
		}
	})
}

func TestFoundNamesWhatIsNotAPeer(t *testing.T) {
	for want, f := range map[string]Found{
		"bank card":      {Rate: link.Rate106, SensRes: [2]byte{4}, SelRes: 0x20},
		"MIFARE Classic": {Rate: link.Rate106, SensRes: [2]byte{4}, SelRes: 0x08},
		"NTAG":           {Rate: link.Rate106, SensRes: [2]byte{0x44}},
		"Topaz":          {Rate: link.Rate106, SensRes: [2]byte{0, 0x0c}},
		"FeliCa":         {Rate: link.Rate212, NFCID2: [8]byte{0x01, 0x2e}},
	} {
		if err := f.Check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestRWT(t *testing.T) {
	for wt, want := range map[int]int64{8: 77, 10: 309, 14: 4949, 15: 4949} {
		if got := RWT(wt).Milliseconds(); got != want {
			t.Errorf("WT %d: %d ms, want %d", wt, got, want)
		}
	}
}
