package transfer

import (
	"context"
	"io"

	"nfcsec/internal/transfer/item"
)

// framings has each version of the framing. The hellos choose one, and nothing else asks for the
// version. A new version is one more entry: a type that embeds the last, and replaces what differs.
var framings = [...]framing{
	1: version1{},
	2: version2{},
	3: version3{},
}

const newestVersion = byte(len(framings) - 1)

// A framing is all that differs between versions. It has no state of its own.
type framing interface {
	features
	encFormat
	recordFormat
	senderSteps
	receiverSteps
}

// features are what a version adds to steps that it shares with others.
type features interface {
	// comparesFingerprints reports whether the hellos show that both ends saw the same handshake.
	comparesFingerprints() bool
	// provesPrefixes reports whether verifyHeld proves the start of a file, and not only a whole one.
	provesPrefixes() bool
	// hasBusyENCs reports whether a receiver can say that it is busy.
	hasBusyENCs() bool
	// limitsSums reports whether a want says how many sums may come.
	limitsSums() bool
	// hasSecondRound reports whether a receiver can answer done by asking for the offer again.
	hasSecondRound() bool
	// tellsOmissions reports whether done says that the sender has left something out of the offer.
	tellsOmissions() bool
	// tellsMaxSize reports whether an accept has the receiver's limit on a transfer.
	tellsMaxSize() bool
}

// encFormat is how a duplex's bytes travel in ENCs.
type encFormat interface {
	// resumable reports whether a duplex can go on in a later session.
	resumable() bool
	// encOverhead returns how many bytes of the next ENC are not the duplex's.
	encOverhead(d *duplex) int
	// sendENC sends the duplex's next bytes, and confirms those that are known to have arrived.
	sendENC(d *duplex, data []byte, mode flushMode) error
	// receiveENC delivers the next ENC's bytes to the duplex. It may deliver none, and is then called again.
	receiveENC(d *duplex) error
	// countProgress brings the meter's progress up to date.
	countProgress(d *duplex)
}

// recordFormat is how records and items are encoded.
type recordFormat interface {
	appendRecordLength(b []byte, n int) []byte
	readRecordLength(r io.Reader) (int64, error)
	// carriesTimes reports whether an item can have its modification time.
	carriesTimes() bool
	marshalItem(it Item, withTime bool) []byte
	parseItem(payload []byte, withTime bool) (Item, error)
}

// senderSteps are in the order in which a Sender takes them.
type senderSteps interface {
	// openSender follows the hellos. It starts or resumes a duplex, and returns when that ends or pauses.
	openSender(ctx context.Context, s *Sender, g greeting) error
	// awaitAccept notes what the receiver holds, and returns the payload of its accept.
	awaitAccept(s *Sender) (payload []byte, err error)
	// sendItems sends what the receiver lacks of these items.
	sendItems(s *Sender, due []*outgoingItem) error
	// sendData sends at most maxRecord bytes of an item.
	sendData(s *Sender, data []byte) error
}

// receiverSteps are in the order in which a Receiver takes them.
type receiverSteps interface {
	// openReceiver follows the hellos. It starts or resumes a duplex, and returns when that ends or pauses.
	openReceiver(ctx context.Context, r *Receiver, g greeting) error
	// verifyHeld returns those of the candidates that are the start of what the sender has.
	verifyHeld(r *Receiver, candidates []item.Prefix) ([]item.Prefix, error)
	// tellHeld tells the sender what it need not send.
	tellHeld(r *Receiver, held []item.Prefix) error
	// receiveItems receives, verifies and commits every item, and reads done.
	receiveItems(r *Receiver) error
}
