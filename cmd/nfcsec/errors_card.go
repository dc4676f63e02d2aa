package main

import (
	"errors"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/pace"
	"nfcsec/internal/card/sm"
)

const (
	hintCard    = "the secure channel has ended and its keys are gone; check the keys and counter, and start again"
	hintAltered = "this may not be the genuine document, or its answer was altered"
	hintCommand = "a command is CLA INS P1 P2, then Lc and data if any, then Le if any"
)

var cardErrors = []knownError{
	{sm.ErrMRZ, diagnosis{exitUsage, "mrz", "compare it with the document; 0 and O, 1 and I, and the number of < are the usual slips"}},
	{sm.ErrZoneKind, diagnosis{exitUsage, "mrz", "keys come from the zone of a passport, an ID card or a residence permit with a chip"}},
	{apdu.ErrCommand, diagnosis{exitUsage, "apdu", hintCommand}},
	{sm.ErrNeedsPACE, diagnosis{exitSecurity, "needs_pace", "the MRZ is not to blame; without --access bac or --cipher, nfcsec uses PACE if it can read the card's offer of it"}},
	{pace.ErrWrongCAN, diagnosis{exitSecurity, "wrong_can", "the CAN is the short number printed on the card, most often of six digits; nothing is retried"}},
	{pace.ErrWrongPIN, diagnosis{exitSecurity, "wrong_pin", "the card has counted this try; make sure of the PIN before another"}},
	{pace.ErrPINSuspended, diagnosis{exitSecurity, "pin_suspended", "the PIN was not tried; the issuer's own program takes the CAN and then the PIN"}},
	{pace.ErrPINBlocked, diagnosis{exitSecurity, "pin_blocked", "the PIN was not tried; the issuer's own program unblocks it with the PUK"}},
	{pace.ErrPINOff, diagnosis{exitSecurity, "pin_off", "the PIN was not tried; the issuer can switch it on, and the CAN may open the card meanwhile"}},
	{pace.ErrAmbiguous, diagnosis{exitOther, "pace_again", "this is chance, in less than one run in 100; run it again"}},
	{pace.ErrNotOffered, diagnosis{exitSecurity, "no_pace", "older documents have only Basic Access Control: give the MRZ, without --access pace"}},
	{pace.ErrUnsupported, diagnosis{exitSecurity, "card_unsupported", "with an MRZ, --access bac without --chip-auth may still open it"}},
	{pace.ErrRefused, diagnosis{exitSecurity, "pace_refused", "the card may not take this kind of password: try its MRZ or CAN; with an MRZ, --access bac may open it"}},
	{pace.ErrFailed, diagnosis{exitSecurity, "pace", hintAltered}},
	{pace.ErrNoChipAuth, diagnosis{exitSecurity, "no_chip_auth", "leave out --chip-auth; many documents do not have it"}},
	{pace.ErrChipAuth, diagnosis{exitSecurity, "chip_auth", hintAltered}},
	{sm.ErrWrongMRZ, diagnosis{exitSecurity, "wrong_mrz", "check that the MRZ is this document's; nothing is retried, as cards count failures"}},
	{sm.ErrBAC, diagnosis{exitSecurity, "bac", hintAltered}},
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
