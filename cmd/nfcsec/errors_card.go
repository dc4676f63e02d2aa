package main

import (
	"errors"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
)

const (
	hintCard    = "the secure channel has ended and its keys are gone; check the keys and counter, and start again"
	hintCommand = "a command is CLA INS P1 P2, then Lc and data if any, then Le if any"
)

var cardErrors = []knownError{
	{sm.ErrMRZ, diagnosis{exitUsage, "mrz", "compare it with the document; 0 and O, 1 and I, and the number of < are the usual slips"}},
	{sm.ErrZoneKind, diagnosis{exitUsage, "mrz", "keys come from the zone of a passport, an ID card or a residence permit with a chip"}},
	{apdu.ErrCommand, diagnosis{exitUsage, "apdu", hintCommand}},
	{sm.ErrNeedsPACE, diagnosis{exitSecurity, "needs_pace", "the MRZ is not to blame; run PACE with another tool, and give its keys with --sm-keys"}},
	{sm.ErrWrongMRZ, diagnosis{exitSecurity, "wrong_mrz", "check that the MRZ is this document's; nothing is retried, as cards count failures"}},
	{sm.ErrBAC, diagnosis{exitSecurity, "bac", "this may not be the genuine document, or its answer was altered"}},
	{sm.ErrMAC, diagnosis{exitSecurity, "mac", hintCard}},
	{sm.ErrPadding, diagnosis{exitSecurity, "padding", hintCard}},
	{sm.ErrMalformed, diagnosis{exitSecurity, "malformed", hintCard}},
	{sm.ErrClosed, diagnosis{exitSecurity, "channel_closed", hintCard}},
	{sm.ErrNoApplication, diagnosis{exitOther, "no_passport", "check that the card is a passport or an ID card of ICAO's kind"}},
	{sm.ErrFile, diagnosis{exitOther, "card_file", "check the file's identifier, and that its application is selected and access granted"}},
	{apdu.ErrResponse, diagnosis{exitOther, "card_response", "lay the card flat on the reader and try again"}},
}

// diagnoseCard is for the errors that carry details. For any other it returns zero.
func diagnoseCard(err error) diagnosis {
	if _, ok := errors.AsType[*sm.UnprotectedError](err); ok {
		return diagnosis{exitSecurity, "unprotected", hintCard}
	}
	return diagnosis{}
}
