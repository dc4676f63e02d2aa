package pcsc

import (
	"errors"
	"fmt"
)

// ErrNoLibrary means that this machine has no PC/SC library to load.
var ErrNoLibrary = errors.New("the PC/SC library is not installed")

// Code is a PC/SC result other than success.
type Code uint32 //nolint:errname // named like syscall.Errno

const (
	ErrIncorrectFunction Code = 0x00000001 // a plain Win32 error
	ErrCancelled         Code = 0x80100002
	ErrInvalidHandle     Code = 0x80100003
	ErrInvalidParameter  Code = 0x80100004
	ErrBufferTooSmall    Code = 0x80100008
	ErrUnknownReader     Code = 0x80100009
	ErrTimeout           Code = 0x8010000a
	ErrSharingViolation  Code = 0x8010000b
	ErrNoCard            Code = 0x8010000c
	ErrProtocolMismatch  Code = 0x8010000f
	ErrInvalidValue      Code = 0x80100011
	ErrCommunication     Code = 0x80100013
	ErrNotTransacted     Code = 0x80100016
	ErrReaderUnavailable Code = 0x80100017
	ErrNoService         Code = 0x8010001d
	ErrServiceStopped    Code = 0x8010001e
	ErrUnsupported       Code = 0x8010001f // Windows's 0x80100022 is reported as this too
	ErrNoReaders         Code = 0x8010002e
	ErrUnresponsiveCard  Code = 0x80100066
	ErrUnpoweredCard     Code = 0x80100067
	ErrCardReset         Code = 0x80100068
	ErrCardRemoved       Code = 0x80100069
	ErrSecurityViolation Code = 0x8010006a
)

var meanings = map[Code]string{
	ErrIncorrectFunction: "the driver refused the function",
	ErrCancelled:         "the call was cancelled",
	ErrInvalidHandle:     "the connection to the reader is no longer valid",
	ErrInvalidParameter:  "the driver refused a parameter",
	ErrBufferTooSmall:    "the reply is larger than its buffer",
	ErrUnknownReader:     "no reader has that name",
	ErrTimeout:           "the call timed out",
	ErrSharingViolation:  "another program holds the reader",
	ErrNoCard:            "no card is on the reader",
	ErrProtocolMismatch:  "the reader is set to another protocol",
	ErrInvalidValue:      "the service refused a value",
	ErrCommunication:     "the connection to the PC/SC service broke",
	ErrNotTransacted:     "the driver did not pass the command on",
	ErrReaderUnavailable: "the reader was unplugged",
	ErrNoService:         "the PC/SC service is not running",
	ErrServiceStopped:    "the PC/SC service has stopped",
	ErrUnsupported:       "the driver does not know the control code",
	ErrNoReaders:         "no reader is attached",
	ErrUnresponsiveCard:  "the card does not respond",
	ErrUnpoweredCard:     "the card has no power",
	ErrCardReset:         "another program reset the card",
	ErrCardRemoved:       "the card was removed",
	ErrSecurityViolation: "access to PC/SC was denied",
}

func (c Code) Error() string {
	meaning, ok := meanings[c]
	if !ok {
		meaning = "PC/SC error"
	}
	return fmt.Sprintf("%s (0x%08X)", meaning, uint32(c))
}
