package transparent

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/reader/readertest"
)

type script = []readertest.Exchange

var reply, fail = readertest.Reply, readertest.Fail

const (
	start      = "ffc2000002 8100"
	fieldOn    = "ffc2000002 8400"
	chooseNFCA = "ffc2000204 8f020003"
	chooseNFCF = "ffc2000204 8f020300"
	pollNFCF   = "ffc200010f 5f4604204e0000 9506 0600ffff0000"

	success = "c003009000"
	done    = success + "9000"
	silence = "c003026401 9000"
	refusal = "c003016a81 9000"
)

func scripted(t *testing.T, exchanges ...readertest.Exchange) *Session {
	return New(readertest.Expect(t, exchanges...).Port())
}

func TestQueryOpensAndClosesASession(t *testing.T) {
	if got := Query(); !bytes.Equal(got, readertest.Hex("ffc2000004 8100 8200")) {
		t.Errorf("% x", got)
	}
	for answer, want := range map[string]bool{done: true, refusal: false, "9000": false, "6a81": false, "": false} {
		if Recognise(readertest.Hex(answer)) != want {
			t.Errorf("%q: want %v", answer, want)
		}
	}
}

func TestParseSortsOutcomes(t *testing.T) {
	for answer, want := range map[string]error{
		success + "920100 96020000 9702abcd 9000": nil,
		success + "9600 9000":                     nil,
		success + "96020100 9000":                 dep.ErrDamaged,
		success + "96020800 9000":                 dep.ErrDamaged,
		silence:                                   dep.ErrTimeout,
		"c003026300 9000":                         dep.ErrTimeout,
		refusal:                                   ErrRefused,
		"c003026400 9000":                         errGarbled,
		"c0020090 9000":                           errGarbled,
		"9702abcd 9000":                           errGarbled,
		success + "9705ab 9000":                   errGarbled,
		success + "9784ffffffff 9000":             errGarbled,
		success + "6a81":                          errGarbled,
	} {
		if _, err := parse(readertest.Hex(answer)); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", answer, err, want)
		}
	}
}

func TestPoll(t *testing.T) {
	on, nfcF := reply(fieldOn, done), reply(chooseNFCF, done)
	const sensfRes = "01 01fe010203040506 0000000000000000"
	for name, c := range map[string]struct {
		rate   link.Rate
		script script
		want   dep.Found
		err    error
	}{
		"NFC-A with SEL_RES":    {link.Rate106, script{on, reply(chooseNFCA, success+"8f0140 9000")}, dep.Found{Rate: link.Rate106, SelRes: 0x40}, nil},
		"NFC-A without SEL_RES": {link.Rate106, script{on, reply(chooseNFCA, done)}, dep.Found{Rate: link.Rate106, Untold: true}, nil},
		"no NFC-A device":       {rate: link.Rate106, script: script{on, reply(chooseNFCA, silence)}, err: link.ErrNobody},
		"NFC-A refused":         {rate: link.Rate106, script: script{on, reply(chooseNFCA, refusal)}, err: ErrRefused},
		"NFC-F": {
			link.Rate212, script{on, nfcF, reply(pollNFCF, success+"9712 12"+sensfRes+"9000")},
			dep.Found{Rate: link.Rate212, NFCID2: [8]byte{1, 0xfe, 1, 2, 3, 4, 5, 6}}, nil,
		},
		"NFC-F refused":      {rate: link.Rate212, script: script{on, reply(chooseNFCF, refusal)}, err: link.ErrNobody},
		"a short SENSF_RES":  {rate: link.Rate212, script: script{on, nfcF, reply(pollNFCF, success+"9704 040101fe 9000")}, err: link.ErrNobody},
		"another NFC-F code": {rate: link.Rate212, script: script{on, nfcF, reply(pollNFCF, success+"9712 1207"+sensfRes[2:]+"9000")}, err: link.ErrNobody},
	} {
		synctest.Test(t, func(t *testing.T) {
			found, err := scripted(t, c.script...).Poll(t.Context(), c.rate)
			if !errors.Is(err, c.err) {
				t.Errorf("%s: %v", name, err)
			}
			if err == nil && found != c.want {
				t.Errorf("%s: found %+v", name, found)
			}
		})
	}
}

func TestExchangeOfALongFrameHasBERLengths(t *testing.T) {
	body := strings.Repeat("5a", 192)
	s := scripted(t, reply("ffc20001cc 5f460440420f00 9581c2 f0c1"+body, success+"9781c2 f0c1"+body+"9000"))
	s.rate = link.Rate106
	got, err := s.Exchange(t.Context(), readertest.Hex(body), time.Second)
	if err != nil || !bytes.Equal(got, readertest.Hex(body)) {
		t.Errorf("got % x, %v", got, err)
	}
}

func TestExchangeFailures(t *testing.T) {
	const command = "ffc200010c 5f460400093d00 9503 03d406" // with the longest timer, 4 s
	for name, c := range map[string]struct {
		exchange readertest.Exchange
		err      error
		pause    time.Duration
	}{
		"silence uses up the wait": {reply(command, silence), dep.ErrTimeout, time.Second},
		"a failure of CCID":        {fail(command, pcsc.ErrNotTransacted), dep.ErrTimeout, time.Second},
		"a refused frame":          {reply(command, refusal), dep.ErrTimeout, 0},
		"no data":                  {reply(command, done), dep.ErrDamaged, 0},
		"a wrong LEN":              {reply(command, success+"9703 09d507 9000"), dep.ErrDamaged, 0},
		"a reader that left":       {fail(command, pcsc.ErrReaderUnavailable), pcsc.ErrReaderUnavailable, 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			s := scripted(t, c.exchange)
			s.rate = link.Rate212
			began := time.Now()
			_, err := s.Exchange(t.Context(), []byte{0xd4, 0x06}, 5*time.Second)
			if !errors.Is(err, c.err) || errors.Is(err, ErrRefused) || time.Since(began) != c.pause {
				t.Errorf("%s: %v after %v", name, err, time.Since(began))
			}
		})
	}
}

func TestStartRetriesWithinALimit(t *testing.T) {
	garbled := func(n int) script { return slices.Repeat(script{reply(start, "c0")}, n) }
	for name, c := range map[string]struct {
		script script
		err    error
	}{
		"seven unusable replies": {append(garbled(7), reply(start, done)), nil},
		"eight unusable replies": {garbled(8), pcsc.ErrHung},
		"eight timeouts":         {slices.Repeat(script{reply(start, silence)}, 8), ErrRefused},
		"a refusal":              {script{reply(start, refusal)}, ErrRefused},
	} {
		if err := scripted(t, c.script...).Start(t.Context()); !errors.Is(err, c.err) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
