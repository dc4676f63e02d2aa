package transfer

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"nfcsec/internal/sec"
)

// Raw moves bare user data, for peers that are not nfcsec. Nothing proves that all of it arrived.
type Raw struct {
	meter
	To Destination // only Output and MaxSize count
	// Framed, if set, is called when the peer's first data is a hello of the transfer framing.
	Framed func()

	Sent, Received int64
}

func NewRaw(to Destination, o Observer) *Raw {
	return &Raw{meter: meter{Observer: o, total: -1}, To: to}
}

// Send sends r as ENC PDUs, and writes out any data that comes back. The caller sends TMN.
func (x *Raw) Send(ctx context.Context, ch Channel, r io.Reader) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// Listening costs an empty DEP PDU, which some Targets cannot answer, so it starts only once
	// the input has gone quiet.
	for chunks, patience := readAhead(ctx, r), keepAlive; ; {
		c, ready := nextChunk(ctx, chunks, patience)
		wait := time.Duration(0)
		if patience = keepAlive; !ready {
			patience, wait = flushDelay, 5*time.Millisecond
		}
		for data := range slices.Chunk(c.data, ch.Fit(encSize)) {
			if err := x.collect(ctx, ch, 0); err != nil {
				return err
			}
			if err := ch.Send(ctx, data); err != nil {
				return err
			}
			x.Sent += int64(len(data))
			x.advance(int64(len(data)))
		}
		err := cmp.Or(ctx.Err(), x.collect(ctx, ch, wait))
		switch {
		case errors.Is(c.err, io.EOF) && (err == nil || errors.Is(err, sec.ErrTerminated)):
			return outputError(x.To.Output.Flush())
		case err != nil:
			return err
		case c.err != nil:
			ch.Abort(ctx, "the sender cannot go on")
			return unsendable("the input", c.err)
		}
	}
}

// collect takes the data that has arrived.
func (x *Raw) collect(ctx context.Context, ch Channel, wait time.Duration) error {
	for ; ; wait = 0 {
		data, fresh, err := ch.Poll(ctx, wait)
		if err != nil || !fresh {
			return err
		}
		if err := x.deliver(ctx, ch, data); err != nil {
			return err
		}
	}
}

// Receive writes out all data until the peer's TMN.
func (x *Raw) Receive(ctx context.Context, ch Channel) error {
	for {
		data, err := nextData(ctx, ch)
		if errors.Is(err, sec.ErrTerminated) {
			return outputError(x.To.Output.Flush())
		}
		if err == nil {
			err = x.deliver(ctx, ch, data)
		}
		if err != nil {
			return err
		}
		x.advance(int64(len(data)))
	}
}

func (x *Raw) deliver(ctx context.Context, ch Channel, data []byte) error {
	if x.Received == 0 && x.Framed != nil && IsHello(data) {
		x.Framed()
	}
	err := x.To.checkSize(x.Received + int64(len(data)))
	if err == nil {
		_, err = x.To.Output.Write(data)
		err = outputError(err)
	}
	if err != nil {
		ch.Abort(ctx, publicText(err))
		return err
	}
	x.Received += int64(len(data))
	return nil
}
