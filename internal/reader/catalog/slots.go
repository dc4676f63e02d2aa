package catalog

import (
	"regexp"
	"strings"
)

// What a reader's name says about its purpose, whatever its model.
var (
	contactless   = regexp.MustCompile(`(?i)PICC|contactless|\bCL\b|NFC|FeliCa|RFID`)
	securityKey   = regexp.MustCompile(`(?i)yubi|nitrokey|gnuk|solokey|\bsolo\b|canokey|token|\bFIDO|u2f|ledger|trezor|windows hello|virtual smart card`)
	samSlot       = regexp.MustCompile(`\bSAM\b`)
	contactSlot   = regexp.MustCompile(`(?i)\bICC\b|\bcontact(ed)?\b`)
	contactReader = regexp.MustCompile(`(?i)\bEMV\b|pin ?pad|cyberjack|pc twin|SCR ?3[0-9]|alcor|digipass|ACR ?39|OMNIKEY.* 3[01]21|smart ?card reader`)
	// ACS's own driver tells slots apart only by the last number.
	secondSlot = regexp.MustCompile(`^ACS ACR ?1.* [0-9A-F]{2} 0[1-9]$`)
)

// SaysContactless reports whether a reader's name says that it is contactless. Many names do not.
func SaysContactless(name string) bool { return contactless.MatchString(name) }

// OtherPurpose names what a slot is if it is not for contactless devices, and otherwise returns "".
// Such a slot is sent nothing, and is never picked by default.
func OtherPurpose(name string) string {
	switch {
	case securityKey.MatchString(name):
		return "a security key"
	case samSlot.MatchString(name):
		return "a SAM slot"
	case contactSlot.MatchString(name):
		return "a contact slot"
	case strings.Contains(name, "PICC"):
		return ""
	case secondSlot.MatchString(name):
		return "a SAM slot"
	case contactReader.MatchString(name) && !SaysContactless(name):
		return "a contact card reader"
	}
	return ""
}
