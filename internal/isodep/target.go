package isodep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/trace"
)

// responseTime is how long the Target lets itself take. The radio asks the reader for that time.
const responseTime = 600 * time.Millisecond

// A Radio emulates a card that a reader has activated. It fails with link.ErrLost once it is released.
type Radio interface {
	Command(ctx context.Context) ([]byte, error)
	Respond(ctx context.Context, response []byte) error
}

// A Card is the Target's side of one activation, which may hold several links in turn.
type Card struct {
	radio Radio
	tap   trace.Tap
	// maxPart bounds the data in a command and in a response.
	maxPart int

	addressed bool     // a command has come since the activation
	reselect  *command // a Select that ended the last link, and is still to be answered
	le        int      // of the command that is being answered
	chaining  bool     // that command is a part with more to come
}

// NewCard takes a radio that has just been activated. Its links have no rate, as the reader may change that.
func NewCard(radio Radio) *Card { return &Card{radio: radio} }

// Reselected reports whether the reader ended the last link in order to begin another.
func (c *Card) Reselected() bool { return c.reselect != nil }

// Accept serves commands until a link is open. It fails with a *link.ActivationError if the reader
// leaves first, or at the deadline of ctx: any reader activates a card, and most want some other application.
func (c *Card) Accept(ctx context.Context, opts link.Options) (*link.Conn, error) {
	opts = opts.WithDefaults()
	c.tap = opts.Tap
	c.maxPart = opts.FrameSize - overhead
	c.chaining = false
	local, peer, err := c.awaitOpen(ctx, opts)
	if errors.Is(err, link.ErrLost) || errors.Is(err, context.DeadlineExceeded) {
		return nil, c.explainNoLink(err)
	}
	if err != nil {
		return nil, err
	}
	info := describe(link.Target, local, peer, c.maxPart, 0)
	info.ResponseTime = responseTime
	return link.NewTarget(c, link.NewStatus(info), opts.Timeout), nil
}

// explainNoLink says what the reader did before it left, or before the time ran out.
func (c *Card) explainNoLink(cause error) error {
	const activated = "a reader activated this end as a card"
	e := &link.ActivationError{AsCard: true, Released: errors.Is(cause, link.ErrLost)}
	switch {
	case !e.Released && !c.addressed:
		e.What = activated + ", and sent it no command"
	case !e.Released:
		e.What = activated + ", and opened no link"
	case c.addressed:
		e.What = activated + ", and opened no link"
		e.Cause = cause
	default:
		e.What = activated + ", which ended before a first command"
		e.Cause = cause
		e.Failed = true
	}
	return e
}

// awaitOpen serves commands up to a valid Open after our Select, and returns the IDs of both ends.
func (c *Card) awaitOpen(ctx context.Context, opts link.Options) (local, peer link.ID, err error) {
	selected := false
	for {
		cmd, err := c.next(ctx)
		if err != nil {
			return local, peer, err
		}
		switch {
		case cmd.selectsOurAID():
			selected = true
			local, err = c.sendHello(ctx, opts)
		case cmd.isSelect():
			selected = false
			err = c.respond(ctx, nil, statusNoApplication)
		case !cmd.isOpen() || !selected:
			err = c.refuse(ctx, cmd)
		case cmd.header != openHeader:
			err = c.respond(ctx, nil, statusWrongVersion)
		case len(cmd.data) != len(peer):
			err = c.respond(ctx, nil, statusWrongLength)
		default:
			return local, link.ID(cmd.data), c.respond(ctx, nil, statusOK)
		}
		if err != nil {
			return local, peer, err
		}
	}
}

// sendHello answers our Select with a new ID, and returns that.
func (c *Card) sendHello(ctx context.Context, opts link.Options) (link.ID, error) {
	id, err := opts.NewID()
	if err != nil {
		return id, err
	}
	hello := Hello{Version: version, MaxPart: c.maxPart, ID: id}
	return id, c.respond(ctx, hello.marshal(), statusOK)
}

// next returns the next command that is a short APDU.
func (c *Card) next(ctx context.Context) (command, error) {
	if cmd := c.reselect; cmd != nil {
		c.reselect = nil
		return *cmd, nil
	}
	for ctx.Err() == nil {
		raw, err := c.radio.Command(ctx)
		if err != nil {
			return command{}, err
		}
		c.addressed = true
		c.tap.Received(trace.Command, raw)
		if cmd, ok := parseCommand(raw); ok {
			return cmd, nil
		}
		if err := c.respond(ctx, nil, statusWrongLength); err != nil {
			return command{}, err
		}
	}
	return command{}, ctx.Err()
}

func (c *Card) respond(ctx context.Context, data []byte, status string) error {
	response := slices.Concat(data, []byte(status))
	c.tap.Sent(trace.Response, response)
	return c.radio.Respond(ctx, response)
}

// refuse answers a command that is not due.
func (c *Card) refuse(ctx context.Context, cmd command) error {
	carriesParts := slices.Contains([]string{moreHeader, lastHeader, fetchHeader}, cmd.header)
	if cmd.isOpen() || carriesParts {
		return c.respond(ctx, nil, statusOutOfOrder)
	}
	return c.respond(ctx, nil, statusUnknownCommand)
}

// await returns the first command that is due on a link, and refuses the others.
func (c *Card) await(ctx context.Context, due func(command) bool) (command, error) {
	for {
		cmd, err := c.next(ctx)
		if err != nil {
			return command{}, err
		}
		switch {
		case cmd.isSelect():
			c.reselect = &cmd
			return command{}, fmt.Errorf("%w: the reader sent a new Select", link.ErrLost)
		case !due(cmd):
			err = c.refuse(ctx, cmd)
		case len(cmd.data) > c.maxPart:
			err = c.respond(ctx, nil, statusWrongLength)
		default:
			c.le = cmp.Or(cmd.le, maxLe) // a reader may drop Le
			return cmd, nil
		}
		if err != nil {
			return command{}, err
		}
	}
}

// Request implements link.Responder.
func (c *Card) Request(ctx context.Context) (link.Part, error) {
	if c.chaining {
		if err := c.respond(ctx, nil, statusOK); err != nil {
			return link.Part{}, err
		}
	}
	cmd, err := c.await(ctx, c.isNextPart)
	c.chaining = cmd.header == moreHeader
	return link.Part{Data: cmd.data, More: c.chaining}, err
}

// isNextPart reports whether cmd carries a part of a PDU, or is a poll between PDUs.
func (c *Card) isNextPart(cmd command) bool {
	if len(cmd.data) == 0 {
		return cmd.header == lastHeader && !c.chaining
	}
	return cmd.header == moreHeader || cmd.header == lastHeader
}

// Respond implements link.Responder. It cuts a part further if the reader asks for less.
func (c *Card) Respond(ctx context.Context, p link.Part) error {
	data := p.Data
	for {
		n := min(len(data), c.le)
		left := len(data) - n + p.Left
		if left == 0 {
			return c.respond(ctx, data, statusOK)
		}
		status := []byte{moreToFetch, byte(min(left, maxLe))}
		if err := c.respond(ctx, data[:n], string(status)); err != nil {
			return err
		}
		if _, err := c.await(ctx, command.isFetch); err != nil {
			return err
		}
		data = data[n:]
		if len(data) == 0 {
			return nil
		}
	}
}
