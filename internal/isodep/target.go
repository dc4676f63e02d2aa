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

// A Radio poses as a card that a reader has activated. It fails with link.ErrLost once it is released.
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

	reselect *command // a Select that ended the last link, and is still to be answered
	le       int      // of the command that is being answered
	chaining bool     // that command is a part with more to come
}

// NewCard takes a radio that has just been activated. Its links have no rate, as the reader may change that.
func NewCard(radio Radio) *Card { return &Card{radio: radio} }

// Reselected reports whether the reader ended the last link in order to begin another.
func (c *Card) Reselected() bool { return c.reselect != nil }

// Accept serves commands until a link is open. It fails with link.ErrNobody if the reader leaves
// first: any reader activates a card, and most want some other application.
func (c *Card) Accept(ctx context.Context, opts link.Options) (*link.Conn, error) {
	opts = opts.WithDefaults()
	c.tap, c.maxPart, c.chaining = opts.Tap, opts.FrameSize-overhead, false
	var hello Hello // zero until our application is selected
	for {
		cmd, err := c.next(ctx)
		switch {
		case err != nil:
		case cmd.isSelect() && cmd.header[2] == selectHeader[2] && string(cmd.data) == AID:
			hello = Hello{Version: version, MaxPart: c.maxPart}
			if hello.ID, err = opts.NewID(); err == nil {
				err = c.respond(ctx, hello.marshal(), success)
			}
		case cmd.isSelect():
			hello, err = Hello{}, c.respond(ctx, nil, noApplication)
		case cmd.header[:2] != openHeader[:2] || hello.Version == 0:
			err = c.refuse(ctx, cmd)
		case cmd.header != openHeader:
			err = c.respond(ctx, nil, wrongVersion)
		case len(cmd.data) != len(link.ID{}):
			err = c.respond(ctx, nil, wrongLength)
		default:
			if err = c.respond(ctx, nil, success); err == nil {
				info := describe(link.Target, hello.ID, link.ID(cmd.data), c.maxPart, 0)
				info.ResponseTime = responseTime
				return link.NewTarget(c, link.NewStatus(info), opts.Timeout), nil
			}
		}
		if errors.Is(err, link.ErrLost) {
			return nil, link.ErrNobody
		} else if err != nil {
			return nil, err
		}
	}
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
		c.tap.Received(trace.Command, raw)
		if cmd, ok := parseCommand(raw); ok {
			return cmd, nil
		}
		if err := c.respond(ctx, nil, wrongLength); err != nil {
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
	if cmd.header[:2] == openHeader[:2] || slices.Contains([]string{moreHeader, lastHeader, fetchHeader}, cmd.header) {
		return c.respond(ctx, nil, outOfOrder)
	}
	return c.respond(ctx, nil, unknown)
}

// await returns the first command that is due on a link, and refuses the others.
func (c *Card) await(ctx context.Context, due func(command) bool) (command, error) {
	for {
		cmd, err := c.next(ctx)
		switch {
		case err != nil:
		case cmd.isSelect():
			c.reselect, err = &cmd, fmt.Errorf("%w: the reader sent a new Select", link.ErrLost)
		case !due(cmd):
			err = c.refuse(ctx, cmd)
		case len(cmd.data) > c.maxPart:
			err = c.respond(ctx, nil, wrongLength)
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
		if err := c.respond(ctx, nil, success); err != nil {
			return link.Part{}, err
		}
	}
	cmd, err := c.await(ctx, func(cmd command) bool {
		isPoll := len(cmd.data) == 0
		return cmd.header == moreHeader && !isPoll || cmd.header == lastHeader && (!isPoll || !c.chaining)
	})
	c.chaining = cmd.header == moreHeader
	return link.Part{Data: cmd.data, More: c.chaining}, err
}

// Respond implements link.Responder. It cuts a part further if the reader asks for less.
func (c *Card) Respond(ctx context.Context, p link.Part) error {
	for data := p.Data; ; {
		n := min(len(data), c.le)
		left := len(data) - n + p.Left
		if left == 0 {
			return c.respond(ctx, data, success)
		}
		err := c.respond(ctx, data[:n], string([]byte{moreToFetch, byte(min(left, maxLe))}))
		if err == nil {
			_, err = c.await(ctx, func(cmd command) bool { return cmd.header == fetchHeader && len(cmd.data) == 0 })
		}
		if data = data[n:]; err != nil || len(data) == 0 {
			return err
		}
	}
}
