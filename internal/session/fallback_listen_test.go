package session

import (
	"testing"
	"time"

	"nfcsec/internal/link"
)

// Each letter of events is how one listen ends:
//
//	.  in silence        f  in silence, with a field
//	c  as a failed card  d  as a failed link of NFC-DEP
//	C  in a card's link  D  in a link of NFC-DEP
//
// Each letter of want is the listen that follows: b for both carriers, d for NFC-DEP, c for a card.
func TestListenTurns(t *testing.T) {
	for _, tc := range []struct {
		name         string
		canAbort     bool
		events, want string
	}{
		{"a board takes turns while nobody comes", true, "......", "dcbdcb"},
		{"a field that has just come gets the combined listen", true, ".f", "db"},
		{"a carrier that works when combined needs no turn", true, "D....C..", "bcbcbbbb"},
		{"a board does not stay with a listen that linked", true, ".D..", "ddcb"},
		{"an ACR122U takes no turns while nobody comes", false, "....", "bbbb"},
		{"it does once a field outlasts a listen", false, "ff..", "bdcb"},
		{"a link in between explains the field", false, "fDf", "bbb"},
		{"it stays with a listen that linked", false, "ffD..", "bdddd"},
		{"and leaves that for another field", false, "ffDff", "bdddc"},
		{"failing cards lead to the card's listen, then the other", false, "cccccc.", "bbcccdc"},
		{"failing NFC-DEP leads to its own listen", false, "dddddd", "bbbbbd"},
		{"a link ends a run of failures", false, "ccCcc", "bbbbb"},
	} {
		turns, at := listenTurns{canAbort: tc.canAbort}, now
		var got []byte
		for _, event := range tc.events {
			at = at.Add(time.Second)
			switch event {
			case '.', 'f':
				turns = turns.afterSilence(event == 'f', at)
			case 'c', 'd':
				turns, _ = turns.afterActivation().afterFailure(event == 'c', at)
			case 'C':
				turns = turns.afterActivation().afterLink(link.APDUs)
			case 'D':
				turns = turns.afterActivation().afterLink(link.Protected)
			}
			got = append(got, "bdc"[turns.current])
		}
		if string(got) != tc.want {
			t.Errorf("%s: %s", tc.name, got)
		}
	}
}
