package transfer

import "errors"

// These texts go to the peer in an ERROR PDU, which is in the clear, so none names a file. The peer
// shows them to its user as they are, which is why two of them name a flag.
const (
	abortNotFramed    = "expected nfcsec's transfer framing; use --raw on both ends or on neither"
	abortTooLarge     = "the data is past the receiver's --max-size"
	abortCannotStore  = "the receiver cannot store the data"
	abortCannotAccept = "the receiver cannot accept the data"
	abortCannotSend   = "the sender cannot go on"
)

// receiverAbortText returns what the sender is told of a receiver's failure.
func receiverAbortText(cause error) string {
	switch {
	case errors.Is(cause, ErrStore):
		return abortCannotStore
	case errors.Is(cause, ErrTooLarge):
		return abortTooLarge
	}
	return abortCannotAccept
}
