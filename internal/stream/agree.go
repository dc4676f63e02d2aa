package stream

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/hello"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
	"nfcsec/internal/stream/wire"
)

const (
	// helloWait bounds the whole exchange of hellos, also where the link has no timeout.
	helloWait = 30 * time.Second
	// maxHellos is the most that a peer may send: one for each stream that it can hold, and a few more.
	maxHellos = MaxStreams + 4
)

// These texts go to the peer in an ERROR PDU, in the clear.
const (
	AbortOtherCommand = "this end runs nfcsec connect or listen, which do not go with send or recv"
	abortViolation    = "the stream's rules were broken"
)

// An agreement is the exchange of hellos in one session. Each end in turn accepts the other's
// proposal, or makes its own next one, or declines. So it works whichever end is the Initiator.
type agreement struct {
	table   *table
	channel Channel
	peer    Peer

	// proposed has this end's proposals in this session, and pending the one that awaits its answer.
	proposed []*entry
	pending  *entry
	declined bool
}

// agreed is the outcome of an agreement.
type agreed struct {
	entry *entry
	// peers is the turn in the peer's last hello.
	peers wire.Turn
	// accept, if not zero, is the kind of hello with which this end has yet to accept.
	accept wire.Kind
}

func (a *agreement) run(ctx context.Context) (agreed, error) {
	limited, cancel := context.WithTimeout(ctx, helloWait)
	defer cancel()
	result, err := a.exchange(limited)
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		err = fmt.Errorf("%w (%w)", ErrNotStream, link.ErrSilent)
	}
	return result, err
}

func (a *agreement) exchange(ctx context.Context) (agreed, error) {
	if a.peer.Role == link.Initiator {
		if err := a.propose(ctx); err != nil {
			return agreed{}, err
		}
	}
	for range maxHellos {
		h, err := a.receive(ctx)
		if err != nil {
			return agreed{}, err
		}
		if h.Kind.Accepts() {
			return a.takeAccept(h)
		}
		a.withdraw()
		if result, found := a.match(h); found {
			return result, nil
		}
		if h.Kind == wire.Decline && a.declined {
			return agreed{}, a.nothingInCommon()
		}
		if err := a.propose(ctx); err != nil {
			return agreed{}, err
		}
		if h.Kind == wire.Decline && a.declined {
			return agreed{}, a.nothingInCommon()
		}
	}
	return agreed{}, violation("its hellos do not end")
}

// receive returns the peer's next hello, once it has shown that both ends saw the same handshake.
func (a *agreement) receive(ctx context.Context) (wire.Hello, error) {
	data, err := a.channel.Receive(ctx)
	if err != nil {
		return wire.Hello{}, explainMissingHello(err)
	}
	outer, isHello := hello.Parse(data)
	if !isHello || outer.Intent != hello.TwoWay {
		a.channel.Abort(ctx, AbortOtherCommand)
		return wire.Hello{}, otherIntent(outer.Intent)
	}
	h, err := wire.ParseHello(outer)
	if err != nil {
		return wire.Hello{}, violation("its hello is invalid: %v", err)
	}
	if h.Kind.HasFingerprint() && h.Fingerprint != a.peer.Fingerprint {
		_ = a.send(ctx, wire.Hello{Kind: wire.Decline}) // so that the peer sees the difference too
		return wire.Hello{}, hello.ErrFingerprint
	}
	return h, nil
}

// explainMissingHello names the likely cause. Released versions of send and recv answer a hello that
// they do not know with ERROR or TMN, and a raw peer says nothing or speaks out of turn.
func explainMissingHello(err error) error {
	refusal, refused := errors.AsType[*sec.PeerError](err)
	refusedOurHello := refused && refusal.After == pdu.Enc
	if refusedOurHello || errors.Is(err, sec.ErrTerminated) {
		return fmt.Errorf("%w: the peer may be running send, recv or activate (%w)", hello.ErrOtherIntent, err)
	}
	if errors.Is(err, link.ErrSilent) || sec.Failed(err, sec.CheckSequence) {
		return fmt.Errorf("%w (%w)", ErrNotStream, err)
	}
	return err
}

func otherIntent(intent hello.Intent) error {
	switch intent {
	case hello.Send:
		return fmt.Errorf("%w: the peer is running send", hello.ErrOtherIntent)
	case hello.Receive:
		return fmt.Errorf("%w: the peer is running recv", hello.ErrOtherIntent)
	}
	return ErrNotStream
}

func (a *agreement) send(ctx context.Context, h wire.Hello) error {
	h.Fingerprint = a.peer.Fingerprint
	return a.channel.Send(ctx, h.Marshal())
}

// propose sends this end's next proposal, or declines.
func (a *agreement) propose(ctx context.Context) error {
	e, firstTime := a.table.nextProposal(a.peer.Identity, a.proposed)
	if e == nil {
		a.declined = true
		return a.send(ctx, wire.Hello{Kind: wire.Decline})
	}
	a.proposed = append(a.proposed, e)
	a.pending = e

	h := wire.Hello{Kind: wire.Open, Token: e.key}
	if e.stream.isOpened() {
		h = wire.Hello{Kind: wire.Resume, Token: proof(e.key, a.peer.Role, a.peer.Fingerprint)}
	}
	// Only a first proposal knows the offset at which the peer expects data.
	h.Turn = e.stream.nextTurn(a.turnSize(h), firstTime)
	if len(h.Turn.Data) == 0 {
		h.Turn.Flags |= wire.More // there is no request whose reply could share the answer
	}
	return a.send(ctx, h)
}

// turnSize is the room that a hello leaves in its ENC.
func (a *agreement) turnSize(h wire.Hello) int {
	return a.channel.Fit(turnSize) - len(h.Marshal())
}

// withdraw notes that the peer has passed over the pending proposal.
func (a *agreement) withdraw() {
	if a.pending != nil {
		a.table.withdraw(a.pending, a.peer)
	}
	a.pending = nil
}

// takeAccept takes the peer's acceptance of the pending proposal.
func (a *agreement) takeAccept(h wire.Hello) (agreed, error) {
	e := a.pending
	if e == nil {
		return agreed{}, violation("it accepts what was not proposed")
	}
	resumed := e.stream.isOpened()
	if resumed != (h.Kind == wire.AcceptResume) {
		return agreed{}, violation("it accepts another kind of proposal")
	}
	if resumed && !a.provesKey(h.Token, e.key) {
		return agreed{}, fmt.Errorf("%w: it accepts one whose key it does not have", ErrUnknownStream)
	}
	return agreed{entry: e, peers: h.Turn}, nil
}

// match looks for the stream that the peer proposes.
func (a *agreement) match(h wire.Hello) (result agreed, found bool) {
	result.peers = h.Turn
	switch h.Kind {
	case wire.Open:
		result.accept = wire.Accept
		result.entry = a.table.takeOpen(a.peer.Identity, h.Token)
	case wire.Resume:
		result.accept = wire.AcceptResume
		result.entry = a.table.find(a.peer.Identity, func(key wire.Token) bool { return a.provesKey(h.Token, key) })
	}
	return result, result.entry != nil
}

// acceptance is the hello that takes the peer's proposal, with this end's first turn.
func (a *agreement) acceptance(result agreed) wire.Hello {
	h := wire.Hello{Kind: result.accept}
	if h.Kind == wire.AcceptResume {
		h.Token = proof(result.entry.key, a.peer.Role, a.peer.Fingerprint)
	}
	h.Turn = result.entry.stream.nextTurn(a.turnSize(h), true)
	return h
}

// nothingInCommon is the error once both ends have declined.
func (a *agreement) nothingInCommon() error {
	for _, e := range a.proposed {
		if !e.stream.isOpened() && !a.table.listens() {
			return ErrBusy
		}
	}
	return ErrUnknownStream
}

func (a *agreement) provesKey(token, key wire.Token) bool {
	want := proof(key, a.peer.Role.Peer(), a.peer.Fingerprint)
	return hmac.Equal(token[:], want[:])
}

// proof shows that the end in this role of this session has a stream's key, and does not give the key away.
func proof(key wire.Token, role link.Role, fingerprint [16]byte) wire.Token {
	mac := hmac.New(sha256.New, key[:])
	mac.Write([]byte("nfcsec stream " + role))
	mac.Write(fingerprint[:])
	return wire.Token(mac.Sum(nil))
}
