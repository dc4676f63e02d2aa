package sm

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
)

const (
	selectElementaryFile = 0x02 // P1 of SELECT

	maxEvenOffset = 0x7fff // the top bit of P1 has another meaning
	tagOffset     = 0x54
	tagContent    = 0x53
)

// smallerReads are the sizes that cards with small buffers are known to take.
var smallerReads = []int{DefaultReadSize, 192, 160, 128, 64}

// SelectFile is the command that selects a file in the current directory.
func SelectFile(id [2]byte) apdu.Command {
	return apdu.Command{INS: apdu.Select, P1: selectElementaryFile, P2: 0x0c, Data: id[:]}
}

// A cursor reads one file from its start, in parts of a size that the card takes.
type cursor struct {
	card     apdu.Transmitter
	id       [2]byte
	progress func(done, total int)

	data []byte
	// limit is the most to ask for at once. It shrinks to what the card takes.
	limit int
	// lastINS is that of the last read that gave data.
	lastINS byte
	// expectsMore is set while there is no reason to think that the file ends here.
	expectsMore bool
	// end is the answer with which the card ended the file, or nil.
	end *refusedReadError
}

// A refusedReadError is an answer to READ BINARY after which no more data came.
type refusedReadError struct {
	status      apdu.Status
	unprotected bool // so the channel has ended
	err         error
}

func (r *refusedReadError) Error() string { return r.err.Error() }
func (r *refusedReadError) Unwrap() error { return r.err }

func (c *cursor) refusal(status apdu.Status) *refusedReadError {
	if status == apdu.OK {
		return &refusedReadError{status: status, err: fmt.Errorf("%w: the card answered a read with no data", ErrFile)}
	}
	return &refusedReadError{status: status, err: fmt.Errorf("%w %X at offset %d: status %v", ErrFile, c.id, len(c.data), status)}
}

func (c *cursor) report(total int) {
	if c.progress != nil {
		c.progress(len(c.data), total)
	}
}

func (c *cursor) selectFile(ctx context.Context) error {
	r, err := apdu.Exchange(ctx, c.card, SelectFile(c.id))
	if err != nil {
		return err
	}
	if r.Status != apdu.OK {
		return fmt.Errorf("%w %X: status %v", ErrFile, c.id, r.Status)
	}
	return nil
}

// readOn reads a part where the size of the rest is unknown. Where the file is likely to end it asks
// for one byte, as only the refusal of one byte shows the end.
func (c *cursor) readOn(ctx context.Context) error {
	want := 1
	if c.expectsMore {
		want = c.limit
	}
	before := len(c.data)
	if err := c.read(ctx, want); err != nil {
		return err
	}
	got := len(c.data) - before
	// An odd READ BINARY always brings less than the limit, since its answer has a header.
	cameShort := got < min(want, c.limit) && c.lastINS == apdu.ReadBinary
	c.expectsMore = !cameShort
	if got > 0 {
		c.report(-1)
	}
	return nil
}

// read adds up to want bytes to the data, or finds the end of the file. A card refuses a length that
// is too much for its buffer with the same statuses as one that runs past the end, so after any of
// them it asks for less.
func (c *cursor) read(ctx context.Context, want int) error {
	for {
		command := readBinary(len(c.data), want, c.limit)
		err := c.readOnce(ctx, command)
		refusal, refused := errors.AsType[*refusedReadError](err)
		if !refused || !refusal.mayMeanTooLong() {
			return err
		}
		asked := min(want, c.limit)
		if asked == 1 {
			return c.endAt(refusal, command)
		}
		c.limit = smallerRead(refusal.status, asked)
		if refusal.unprotected {
			if err := c.reopen(ctx, refusal); err != nil {
				return err
			}
		}
	}
}

// readOnce sends one READ BINARY, and keeps its data. It returns a *refusedReadError if there is none.
func (c *cursor) readOnce(ctx context.Context, command apdu.Command) error {
	r, err := apdu.Exchange(ctx, c.card, command)
	// An unprotected 9000 is no refusal, and stays a failure of the channel.
	if bare, ok := errors.AsType[*UnprotectedError](err); ok && bare.Status != apdu.OK {
		return &refusedReadError{status: bare.Status, unprotected: true, err: err}
	}
	if err != nil {
		return err
	}
	if r.Status != apdu.OK && r.Status != apdu.EndOfFile {
		return c.refusal(r.Status)
	}
	part, err := content(command, r.Data)
	if err != nil {
		return err
	}
	if len(part) == 0 {
		return c.refusal(r.Status)
	}
	if len(c.data)+len(part) > MaxFile {
		return fmt.Errorf("%w: it goes on past the limit of %d bytes", ErrFile, MaxFile)
	}
	c.data = append(c.data, part...)
	c.lastINS = command.INS
	if r.Status == apdu.EndOfFile {
		c.end = c.refusal(r.Status)
	}
	return nil
}

func (r *refusedReadError) mayMeanTooLong() bool {
	switch r.status {
	case apdu.OK, apdu.EndOfFile, apdu.WrongOffset, apdu.WrongLength, apdu.WrongParameters:
		return true
	}
	return r.status.Exact() > 0
}

// endAt takes the refusal of one byte as the end of the file, if it can mean nothing else.
func (c *cursor) endAt(refusal *refusedReadError, command apdu.Command) error {
	namesTheEnd := refusal.status == apdu.EndOfFile || refusal.status == apdu.WrongOffset
	// The other statuses may be about the command itself, until one like it has worked.
	commandHasWorked := command.INS == c.lastINS
	if !namesTheEnd && !commandHasWorked {
		return refusal
	}
	c.end = refusal
	return nil
}

// reopen starts a new channel, as the card's counter is unknown after an unprotected answer. It
// returns the refusal if that is not possible.
func (c *cursor) reopen(ctx context.Context, refusal *refusedReadError) error {
	secure, isSecure := c.card.(*Card)
	if !isSecure || secure.Renew == nil {
		return refusal
	}
	if err := secure.resume(ctx); err != nil {
		return err
	}
	return c.selectFile(ctx)
}

// smallerRead returns the size to try after a refusal of asked bytes, which are more than one.
func smallerRead(status apdu.Status, asked int) int {
	if exact := status.Exact(); exact > 0 && exact < asked {
		return exact
	}
	for _, size := range smallerReads {
		if size < asked {
			return size
		}
	}
	return asked / 2
}

// readBinary asks for want bytes, or for as many as fit the limit.
func readBinary(offset, want, limit int) apdu.Command {
	size := min(want, limit)
	if size <= apdu.MaxShortNe && limit > apdu.MaxShortNe {
		limit = DefaultReadSize // this will be a short APDU, whose protected answer must fit 256 bytes
		size = min(size, limit)
	}
	if offset <= maxEvenOffset {
		return apdu.Command{INS: apdu.ReadBinary, P1: byte(offset >> 8), P2: byte(offset), Ne: size}
	}
	// The answer comes in a DO 53, whose header counts against Ne. A limit as low as that header
	// comes from the end of the file and not from the card's buffer, so the header is added to it.
	ne := len(ber.Append(nil, tagContent, make([]byte, size)...))
	if limit > maxHeaderSize {
		ne = min(ne, limit)
	}
	offsetObject := ber.Append(nil, tagOffset, ber.Uint(offset)...)
	return apdu.Command{INS: apdu.ReadBinaryOdd, Data: offsetObject, Ne: ne}
}

// content returns the bytes of the file in the answer to a READ BINARY.
func content(c apdu.Command, answer []byte) ([]byte, error) {
	if !c.HasOddINS() || len(answer) == 0 {
		return answer, nil
	}
	s := cryptobyte.String(answer)
	tag, value, ok := ber.Read(&s)
	if !ok || tag != tagContent || !s.Empty() {
		return nil, fmt.Errorf("%w: its data is not one DO 53", ErrMalformed)
	}
	return value, nil
}
