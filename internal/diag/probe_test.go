package diag

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/link/linktest"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
)

func errorPDU(text string) []byte {
	return pdu.PDU{Service: pdu.SCH, Msg: pdu.Error, Payload: append([]byte(text), 0)}.Marshal()
}

var actRes = pdu.PDU{Service: pdu.SCH, Msg: pdu.ActRes, Payload: make([]byte, 16)}.Marshal()

func TestAnswerAfterFailure(t *testing.T) {
	for name, c := range map[string]struct {
		pid   pdu.PID
		first []byte
		want  Answer
	}{
		"silence":                  {pdu.PID2, nil, Unknown},
		"ACT_RES":                  {pdu.PID4, actRes, Accepted},
		"another PDU":              {pdu.PID2, pdu.PDU{Service: pdu.SCH, Msg: pdu.Tmn}.Marshal(), Unknown},
		"any ERROR":                {pdu.PID2, errorPDU("check failed"), Refused},
		"any ERROR under PID 03":   {pdu.PID3, errorPDU("check failed"), Unknown},
		"a refusal of PID 03 only": {pdu.PID3, errorPDU("PID not accepted"), Refused},
	} {
		if got := answerAfterFailure(c.pid, c.first); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

// An offer counts as confirmed if it ends without an error, so a bare ACT_REQ must never end so.
func TestSendBareActReqNeverSucceeds(t *testing.T) {
	for _, c := range []struct {
		answer  []byte
		refused bool
	}{{actRes, false}, {[]byte{0xff}, false}, {errorPDU("PID not accepted"), true}} {
		synctest.Test(t, func(t *testing.T) {
			ours, peer := linktest.Pipe()
			defer ours.Close()
			ours.Timeout = time.Second
			go func() {
				_, _ = peer.Receive(t.Context())
				_ = peer.Send(t.Context(), c.answer)
				_, _ = peer.Receive(t.Context())
			}()
			err := sendBareActReq(t.Context(), ours, sec.Config{Service: pdu.SCH, PIDs: []pdu.PID{pdu.PID4}})
			_, refused := errors.AsType[*sec.PeerError](err)
			if err == nil || refused != c.refused {
				t.Errorf("% x: %v", c.answer, err)
			}
		})
	}
}
