package transfer

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"nfcsec/internal/hello"
	"nfcsec/internal/sec"
	"nfcsec/internal/transfer/item"
)

// rawListen is how long a Raw whose input is quiet listens for the peer's data at a time.
const rawListen = 5 * time.Millisecond

// Raw moves bare user data, for peers that are not nfcsec. Nothing proves that all of it arrived.
type Raw struct {
	meter
	To Destination // only Output and MaxSize count
	// Framed, if set, is called when the peer's first data is a hello of the transfer framing.
	Framed func()

	Sent, Received int64
}

func NewRaw(to Destination, o Observer) *Raw {
	return &Raw{meter: meter{Observer: o, total: unknownTotal}, To: to}
}

// Send sends r as ENC PDUs, and writes out any data that comes back. The caller sends TMN.
func (x *Raw) Send(ctx context.Context, ch Channel, r io.Reader) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// Listening costs an empty DEP PDU, which some Targets cannot answer, so it starts only once
	// the input has gone quiet.
	reads := readAhead(ctx, r)
	inputWait := keepAlive
	for {
		read, ready := nextRead(ctx, reads, inputWait)
		var listenFor time.Duration
		if ready {
			inputWait = keepAlive
		} else {
			inputWait = flushDelay
			listenFor = rawListen
		}
		if err := x.sendData(ctx, ch, read.data); err != nil {
			return err
		}
		ctxErr := ctx.Err()
		collectErr := x.collect(ctx, ch, listenFor)
		err := cmp.Or(ctxErr, collectErr)

		allSent := errors.Is(read.err, io.EOF)
		noFailure := err == nil || errors.Is(err, sec.ErrTerminated)
		if allSent && noFailure {
			return outputError(x.To.Output.Flush())
		}
		if err != nil {
			return err
		}
		if read.err != nil {
			ch.Abort(ctx, abortCannotSend)
			return sourceError("the input", read.err)
		}
	}
}

func (x *Raw) sendData(ctx context.Context, ch Channel, data []byte) error {
	for piece := range slices.Chunk(data, ch.Fit(fullENC)) {
		if err := x.collect(ctx, ch, 0); err != nil {
			return err
		}
		if err := ch.Send(ctx, piece); err != nil {
			return err
		}
		x.Sent += int64(len(piece))
		x.advance(int64(len(piece)))
	}
	return nil
}

// collect writes out the data that has arrived, or that begins to within wait.
func (x *Raw) collect(ctx context.Context, ch Channel, wait time.Duration) error {
	for {
		data, fresh, err := ch.Poll(ctx, wait)
		if err != nil || !fresh {
			return err
		}
		if err := x.deliver(ctx, ch, data); err != nil {
			return err
		}
		wait = 0
	}
}

// Receive writes out all data until the peer's TMN.
func (x *Raw) Receive(ctx context.Context, ch Channel) error {
	for {
		data, err := nextData(ctx, ch)
		if errors.Is(err, sec.ErrTerminated) {
			return outputError(x.To.Output.Flush())
		}
		if err != nil {
			return err
		}
		if err := x.deliver(ctx, ch, data); err != nil {
			return err
		}
		x.advance(int64(len(data)))
	}
}

func (x *Raw) deliver(ctx context.Context, ch Channel, data []byte) error {
	_, isHello := hello.Parse(data)
	if x.Received == 0 && x.Framed != nil && isHello {
		x.Framed()
	}
	if err := x.write(data); err != nil {
		ch.Abort(ctx, receiverAbortText(err))
		return err
	}
	x.Received += int64(len(data))
	return nil
}

func (x *Raw) write(data []byte) error {
	if err := item.CheckSize(x.Received+int64(len(data)), x.To.MaxSize); err != nil {
		return err
	}
	_, err := x.To.Output.Write(data)
	return outputError(err)
}
