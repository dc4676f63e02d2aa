package decode

import (
	"slices"
	"strings"

	"nfcsec/internal/pdu"
)

// A reading is one way to read the standard: a set of departures from docs/reference/protocol.md.
// Zero is nfcsec's own.
type reading uint

const (
	otherIDs reading = 1 << iota
	otherKDF
	otherTagMAC
	swappedMsgIDs
	aadWithoutPID
	fixedStartVar
	nonceWithoutSide
	aadWithPID
	startVarAsPID2
	ivPerDirection
)

func (r reading) has(departure reading) bool { return r&departure != 0 }

// step is a kind of verification that can fail.
type step int

const (
	signing    step = iota // SigA and SigB
	sealing                // AuthEncData in PID 04's handshake
	confirming             // MacTagA and MacTagB
	encrypting             // the tag of an ENC
)

var departures = []struct {
	reading reading
	steps   []step
	pids    []pdu.PID
	text    string
}{
	{otherIDs, []step{signing, confirming}, []pdu.PID{3, 4}, "bare NFCID3s as IDs, where nfcsec uses TLVs"},
	{otherKDF, []step{confirming}, []pdu.PID{2, 3, 4}, "AES-XCBC in the KDF, where nfcsec uses CMAC"},
	{otherTagMAC, []step{confirming}, []pdu.PID{2, 3, 4}, "AES-XCBC for MacTags, where nfcsec uses CMAC"},
	{otherKDF, []step{confirming}, []pdu.PID{1}, "AES-CMAC in the KDF, where nfcsec uses the XCBC of RFC 3566"},
	{otherTagMAC, []step{confirming}, []pdu.PID{1}, "AES-CMAC for tags, where nfcsec uses the XCBC of RFC 3566"},
	{swappedMsgIDs, []step{confirming}, []pdu.PID{1, 2, 3, 4}, "02 and 03 the other way round in MacTags"},
	{aadWithoutPID, []step{sealing}, []pdu.PID{4}, "00 for the PID in the handshake's AAD, where nfcsec uses 04"},
	{fixedStartVar, []step{encrypting}, []pdu.PID{2, 3, 4}, "one StartVar for every message"},
	{nonceWithoutSide, []step{encrypting}, []pdu.PID{2, 3, 4}, "a GCM nonce with the SN but not the direction"},
	{aadWithPID, []step{encrypting}, []pdu.PID{2, 3, 4}, "the PID in the channel's AAD, where nfcsec uses 00"},
	{startVarAsPID2, []step{encrypting}, []pdu.PID{4}, "PID 02's formula for StartVar, where nfcsec cuts it from V"},
	// No tag shows this one, so it belongs to no step. See decryptCTR.
	{ivPerDirection, nil, []pdu.PID{1}, "an IV for each direction, where nfcsec runs one counter for both"},
}

// candidates lists what to try at a step: what has fitted so far, then with one departure
// changed, then with two.
func candidates(base reading, at step, pid pdu.PID) []reading {
	var singles []reading
	for _, d := range departures {
		if slices.Contains(d.steps, at) && slices.Contains(d.pids, pid) {
			singles = append(singles, d.reading)
		}
	}
	list := []reading{base}
	var pairs []reading
	for i, one := range singles {
		list = append(list, base^one)
		for _, other := range singles[:i] {
			pairs = append(pairs, base^one^other)
		}
	}
	return append(list, pairs...)
}

// explain says how r differs from base, the reading that its sender had seemed to follow.
func (s *session) explain(r, base reading) string {
	changed := r ^ base
	var texts []string
	for _, d := range departures {
		if changed&d.reading == 0 || !slices.Contains(d.pids, s.pid) {
			continue
		}
		text := d.text
		if d.reading == fixedStartVar && s.fixedStartVarNote != "" {
			text += " (" + s.fixedStartVarNote + ")"
		}
		if !r.has(d.reading) {
			text = "nfcsec's own reading, and not " + text
		}
		texts = append(texts, text)
	}
	return strings.Join(texts, "; and ")
}
