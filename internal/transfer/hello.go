package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"nfcsec/internal/link"
	"nfcsec/internal/sec"
	"nfcsec/internal/transfer/wire"
)

// A hello is the magic, a version and an intent.
const (
	magic     = "nfcsec"
	helloSize = len(magic) + 2
)

// intent is what an end wants to do.
type intent byte

const (
	sends    intent = 's'
	receives intent = 'r'
)

func (i intent) String() string {
	if i == sends {
		return "sends"
	}
	return "receives"
}

// IsHello reports whether a channel's first data begins a framed transfer.
func IsHello(data []byte) bool {
	return len(data) >= helloSize && bytes.HasPrefix(data, []byte(magic))
}

func marshalHello(version byte, i intent) []byte { return append([]byte(magic), version, byte(i)) }

// A greeting is a session in which the peer's hello has come.
type greeting struct {
	peer    Peer
	framing framing
	// unsentHello is a Target's own. The framing sends it, as more may share its ENC.
	unsentHello []byte
	// afterHello is the rest of the ENC that held the peer's hello.
	afterHello []byte
}

// greet chooses the framing: the lower of the two ends' newest versions. The first turn is the
// Initiator's, whichever way the data will go.
func greet(ctx context.Context, peer Peer, maxVersion byte, ours intent) (greeting, error) {
	hello, err := awaitHello(ctx, peer, maxVersion, ours)
	if errors.Is(err, link.ErrSilent) || sec.Failed(err, sec.CheckSequence) {
		return greeting{}, fmt.Errorf("%w (%w)", ErrNotFramed, err) // a raw peer says nothing, or speaks out of turn
	}
	if err != nil {
		return greeting{}, err
	}
	if !IsHello(hello) {
		peer.Abort(ctx, abortNotFramed)
		return greeting{}, ErrNotFramed
	}

	version := min(maxVersion, hello[len(magic)])
	theirs := intent(hello[len(magic)+1])
	knownIntent := theirs == sends || theirs == receives
	if version == 0 || !knownIntent {
		return greeting{}, wire.Violation("its hello is invalid")
	}
	g := greeting{peer: peer, framing: framings[version], afterHello: hello[helloSize:]}
	if peer.Role == link.Target {
		g.unsentHello = marshalHello(version, ours)
	}
	if theirs == ours {
		_ = g.answer(ctx, nil) // so that the peer can say the same
		return greeting{}, fmt.Errorf("%w: each one %s", ErrSameSide, ours)
	}
	return g, nil
}

// awaitHello returns the peer's first data. An Initiator first sends its own hello.
func awaitHello(ctx context.Context, peer Peer, version byte, ours intent) ([]byte, error) {
	if peer.Role == link.Initiator {
		if err := peer.Send(ctx, marshalHello(version, ours)); err != nil {
			return nil, err
		}
	}
	return nextData(ctx, peer)
}

// answer sends a Target's hello and a message in one ENC. With neither, it sends nothing.
func (g greeting) answer(ctx context.Context, message []byte) error {
	data := append(bytes.Clone(g.unsentHello), message...)
	if len(data) == 0 {
		return nil
	}
	return g.peer.Send(ctx, data)
}

// firstMessage returns the peer's first message after its hello, which may have come in the same ENC.
func (g greeting) firstMessage(ctx context.Context) ([]byte, error) {
	if len(g.afterHello) > 0 {
		return g.afterHello, nil
	}
	return nextData(ctx, g.peer)
}
