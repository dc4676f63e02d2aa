package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"nfcsec/internal/hello"
	"nfcsec/internal/link"
	"nfcsec/internal/sec"
	"nfcsec/internal/transfer/wire"
)

// commands has the command that each intent of a transfer stands for, and verbs what that does.
var (
	commands = map[hello.Intent]string{hello.Send: "send", hello.Receive: "recv"}
	verbs    = map[hello.Intent]string{hello.Send: "sends", hello.Receive: "receives"}
)

// A greeting is a session in which the peer's hello has come.
type greeting struct {
	peer    Peer
	framing framing
	// unsent must begin this end's next ENC, which the framing sends as more may share it. It is a
	// Target's hello, or an Initiator's fingerprint.
	unsent []byte
	// afterHello is the rest of the ENC that held the peer's hello.
	afterHello []byte
	// fingerprintDue is set at a Target that has yet to see the Initiator's fingerprint.
	fingerprintDue bool
}

// greet chooses the framing: the lower of the two ends' newest versions. The first turn is the
// Initiator's, whichever way the data will go. The hellos travel in ENCs, so only the peer itself can
// lower the version.
func greet(ctx context.Context, peer Peer, maxVersion byte, ours hello.Intent) (greeting, error) {
	theirs, err := awaitHello(ctx, peer, hello.Hello{Version: maxVersion, Intent: ours})
	if err != nil {
		return greeting{}, err
	}
	if theirs.Intent == hello.TwoWay {
		peer.Abort(ctx, fmt.Sprintf(abortOtherIntent, commands[ours]))
		return greeting{}, fmt.Errorf("%w: this one runs %s, and the peer runs connect or listen", hello.ErrOtherIntent, commands[ours])
	}
	version := min(maxVersion, theirs.Version)
	_, knownIntent := commands[theirs.Intent]
	if version == 0 || !knownIntent {
		return greeting{}, wire.Violation("its hello is invalid")
	}

	g := greeting{peer: peer, framing: framings[version], afterHello: theirs.Rest}
	if peer.Role == link.Target {
		g.unsent = hello.Hello{Version: version, Intent: ours}.Marshal()
	}
	if theirs.Intent == ours {
		_ = g.answer(ctx, nil) // so that the peer can say the same
		return greeting{}, fmt.Errorf("%w: each one %s", ErrSameSide, verbs[ours])
	}
	if g.framing.comparesFingerprints() {
		return g.withFingerprints(ctx)
	}
	return g, nil
}

// awaitHello returns the peer's hello. An Initiator first sends its own.
func awaitHello(ctx context.Context, peer Peer, ours hello.Hello) (hello.Hello, error) {
	var data []byte
	var err error
	if peer.Role == link.Initiator {
		err = peer.Send(ctx, ours.Marshal())
	}
	if err == nil {
		data, err = nextData(ctx, peer)
	}
	if errors.Is(err, link.ErrSilent) || sec.Failed(err, sec.CheckSequence) {
		return hello.Hello{}, fmt.Errorf("%w (%w)", ErrNotFramed, err) // a raw peer says nothing, or speaks out of turn
	}
	if err != nil {
		return hello.Hello{}, err
	}
	theirs, isHello := hello.Parse(data)
	if !isHello {
		peer.Abort(ctx, abortNotFramed)
		return hello.Hello{}, ErrNotFramed
	}
	return theirs, nil
}

// withFingerprints has each end show the session's fingerprint before anything else of its own. A
// Target's follows its hello. An Initiator's waits for its next ENC, as an older Target would take it
// for a message.
func (g greeting) withFingerprints(ctx context.Context) (greeting, error) {
	g.unsent = append(g.unsent, g.peer.Fingerprint[:]...)
	if g.peer.Role == link.Target {
		g.fingerprintDue = true
		return g, nil
	}
	rest, err := g.cutFingerprint(g.afterHello)
	if err != nil {
		_ = g.answer(ctx, nil) // so that the Target sees the difference for itself
		return greeting{}, err
	}
	g.afterHello = rest
	return g, nil
}

// cutFingerprint returns what follows the peer's fingerprint, and fails unless that is this end's too.
func (g greeting) cutFingerprint(data []byte) ([]byte, error) {
	rest, same := bytes.CutPrefix(data, g.peer.Fingerprint[:])
	if !same {
		return nil, hello.ErrFingerprint
	}
	return rest, nil
}

// answer sends what is unsent and a message in one ENC. With neither, it sends nothing.
func (g *greeting) answer(ctx context.Context, message []byte) error {
	data := slices.Concat(g.unsent, message)
	g.unsent = nil
	if len(data) == 0 {
		return nil
	}
	return g.peer.Send(ctx, data)
}

// firstMessage returns the peer's first message after its hello, which may have come in the same ENC.
func (g greeting) firstMessage(ctx context.Context) ([]byte, error) {
	message := g.afterHello
	if len(message) == 0 {
		var err error
		message, err = nextData(ctx, g.peer)
		if err != nil {
			return nil, err
		}
	}
	if g.fingerprintDue {
		return g.cutFingerprint(message)
	}
	return message, nil
}
