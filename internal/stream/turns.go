package stream

import (
	"context"
	"errors"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec"
	"nfcsec/internal/stream/wire"
)

const (
	// turnSize is the most data in an ENC. A longer turn would keep the other direction waiting.
	turnSize = 1152

	// An end with nothing to say holds the turn for activeHold, or for idleHold once no byte has moved
	// for idleAfter. The peer's input has to wait for as long.
	activeHold, idleHold = 40 * time.Millisecond, 350 * time.Millisecond
	idleAfter            = 10 * time.Second

	// lastTurnWait is how long an end that is done waits for the peer to say that it is too.
	lastTurnWait = 3 * time.Second
)

// maxTurns ends a session well before its 2^24 sequence numbers do, as that would be an error.
const maxTurns = 1<<23 - 256

// errSessionUsedUp is a break that this end made, so that the stream goes on in a new session.
var errSessionUsedUp = errors.New("the session has run out of sequence numbers")

// A Channel is a secure channel: a *sec.Session.
type Channel interface {
	Send(ctx context.Context, data []byte) error
	Receive(ctx context.Context) ([]byte, error)
	Fit(size int) int
	Abort(ctx context.Context, reason string)
}

// A dialogue is one session's share of a stream.
type dialogue struct {
	channel Channel
	stream  *Stream
	// turnsLeft counts down this end's turns.
	turnsLeft int
	// answered is called when the peer has shown that the link can carry the stream.
	answered func()

	lastTraffic time.Time
}

func newDialogue(channel Channel, s *Stream, maxTurns int, answered func()) *dialogue {
	return &dialogue{channel: channel, stream: s, turnsLeft: maxTurns, answered: answered, lastTraffic: time.Now()}
}

// take applies a turn of the peer's.
func (d *dialogue) take(t wire.Turn) error {
	moved, err := d.stream.takeTurn(t)
	if moved {
		d.lastTraffic = time.Now()
		d.answered()
	}
	return err
}

// hold keeps the turn until there is something to say, or it is time to let the peer speak.
func (d *dialogue) hold(ctx context.Context, peers wire.Turn) {
	hold := activeHold
	if time.Since(d.lastTraffic) > idleAfter {
		hold = idleHold
	}
	d.stream.holdTurn(ctx, hold, peers)
}

// receive takes the peer's next turn.
func (d *dialogue) receive(ctx context.Context) (wire.Turn, error) {
	data, err := d.channel.Receive(ctx)
	if err != nil {
		return wire.Turn{}, err
	}
	t, err := wire.ParseTurn(data)
	if err != nil {
		return wire.Turn{}, violation("its turn is invalid: %v", err)
	}
	if err := d.take(t); err != nil {
		return wire.Turn{}, err
	}
	d.answered()
	return t, nil
}

// answer alternates with the peer, beginning with this end's answer to a turn that it has taken. It
// returns nil once both ends know that the stream is over.
func (d *dialogue) answer(ctx context.Context, peers wire.Turn) error {
	for !d.peerIsDone(peers) {
		if d.turnsLeft == 0 {
			return errSessionUsedUp
		}
		d.turnsLeft--

		d.hold(ctx, peers)
		ours := d.stream.nextTurn(d.channel.Fit(turnSize), true)
		if err := d.channel.Send(ctx, ours.Marshal()); err != nil {
			return err
		}
		if d.isLast(ours) {
			return d.awaitTermination(ctx)
		}

		var err error
		peers, err = d.receive(ctx)
		if err != nil {
			return err
		}
	}
	return nil
}

// awaitAnswer is answer for an end that has just sent a turn.
func (d *dialogue) awaitAnswer(ctx context.Context, ours wire.Turn) error {
	if d.isLast(ours) {
		return d.awaitTermination(ctx)
	}
	peers, err := d.receive(ctx)
	if err != nil {
		return err
	}
	return d.answer(ctx, peers)
}

// peerIsDone reports whether a turn that was just taken needs no answer.
func (d *dialogue) peerIsDone(peers wire.Turn) bool {
	if peers.Has(wire.Abort) {
		return true
	}
	needsConfirmation := peers.Has(wire.End)
	return d.stream.isComplete() && !needsConfirmation
}

// isLast reports whether the peer will take a turn of this end's as the end of the dialogue.
func (d *dialogue) isLast(ours wire.Turn) bool {
	return ours.Has(wire.Abort) || d.stream.isComplete()
}

// awaitTermination waits for the TMN that shows that the peer has had the last turn. That only
// spares this end the wait for another touch: no data depends on it.
func (d *dialogue) awaitTermination(ctx context.Context) error {
	limited, cancel := context.WithTimeout(ctx, lastTurnWait)
	defer cancel()
	_, err := d.channel.Receive(limited)
	if isBreak(err) && !errors.Is(err, sec.ErrTerminated) {
		return err
	}
	return nil
}

// isLoss reports whether the peer is out of reach, as the link or the reader is gone.
func isLoss(err error) bool { return errors.Is(err, link.ErrLost) || reader.Faulty(err) }

// isBreak reports whether a stream can go on after an error, in another session. A TMN is not
// authenticated, so it is no more than a lost link.
func isBreak(err error) bool {
	return isLoss(err) || errors.Is(err, sec.ErrTerminated) || errors.Is(err, errSessionUsedUp)
}
