package transfer

import "errors"

// These texts go to the peer in an ERROR PDU, which is in the clear, so none names a file. The peer
// shows them to its user as they are, which is why some name a flag or a command.
const (
	abortNotFramed    = "expected nfcsec's transfer framing; use --raw on both ends or on neither"
	abortOtherIntent  = "this end runs nfcsec %s, which does not go with connect or listen"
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
