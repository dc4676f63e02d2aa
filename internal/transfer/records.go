package transfer

import (
	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/wire"
)

// maxRecord bounds a record's payload.
const maxRecord = 64 << 10

type recordType byte

// Records from the sender. After offered, proved, want and done, it is the receiver's turn.
const (
	recItem    recordType = 0x01
	recOffered recordType = 0x02
	recStart   recordType = 0x03 // version 1 only
	recData    recordType = 0x04
	recDeflate recordType = 0x05 // version 1 only
	recEnd     recordType = 0x06
	recDone    recordType = 0x07
	recProved  recordType = 0x08
	recWant    recordType = 0x09
	recCopy    recordType = 0x0a
	recSkip    recordType = 0x0b
)

// Records from the receiver. After accept, asked, again and the last sums it is the sender's turn; receipt
// and refuse end the transfer.
const (
	recHave    recordType = 0x11
	recAccept  recordType = 0x12
	recReceipt recordType = 0x13
	recRefuse  recordType = 0x14
	recAsk     recordType = 0x15
	recAsked   recordType = 0x16
	recOld     recordType = 0x17
	recSums    recordType = 0x18
	recAgain   recordType = 0x19 // from version 3
)

// flagResumable, in accept, says that the receiver can go on after a broken link.
const flagResumable = 0x01

// flagOmissions, in done, says that the offer lacked something that the sender was meant to send.
const flagOmissions = 0x01

// parseItemName ends the parsing of an item in any version: the rest of its record is its name.
func parseItemName(it Item, f *wire.Fields) (Item, error) {
	if it.Named() {
		it.Name = string(f.Rest())
	}
	if it.Kind > Text {
		f.Fail()
	}
	if it.Size < 0 || it.Size > item.MaxItemSize {
		f.Fail()
	}
	hasNoSize := it.Kind == Folder || it.Kind == Stream
	if hasNoSize && it.Size != 0 {
		f.Fail()
	}
	return it, f.End("an item")
}

var errNotOffered = wire.Violation("it claims to hold what was not offered")
