package pn532

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/dep"
	"nfcsec/internal/isodep"
	"nfcsec/internal/link"
)

const (
	// maxAPDU holds a part of firmwarePart bytes.
	maxAPDU = firmwarePart + 6
	// selectWait is how long a Target that is due to stop listening waits for the Select.
	selectWait = time.Second
)

// Bits of SEL_RES.
const (
	isoDEP = 0x20
	nfcDEP = 0x40
)

// errAsCard means that a listen ended with the chip activated as a card.
var errAsCard = errors.New("activated as a card")

// APDUInitiator makes one attempt at a link in APDUs, at 106.
func (c *Chip) APDUInitiator(ctx context.Context, opts link.Options) (*link.Conn, error) {
	if err := c.prepareInitiator(ctx, autoRATS, usualATRTimeout); err != nil {
		return nil, err
	}
	conn, err := c.linkToCard(ctx, opts)
	if err != nil {
		offErr := c.FieldOff(ctx)
		return nil, cmp.Or(offErr, err)
	}
	return conn, nil
}

func (c *Chip) linkToCard(ctx context.Context, opts link.Options) (*link.Conn, error) {
	found, err := c.search(ctx, link.Rate106)
	if err != nil {
		return nil, err
	}
	if found.SelRes&isoDEP == 0 {
		if err := found.Check(); err != nil {
			return nil, err
		}
		return nil, &link.NotPeerError{What: "a device that offers only NFC-DEP"}
	}
	opts.FrameSize = min(opts.WithDefaults().FrameSize, maxAPDU)
	return isodep.Initiate(ctx, &firmware{Chip: c}, link.Rate106, opts)
}

// Transmit implements isodep.Reader.
func (f *firmware) Transmit(ctx context.Context, command []byte) ([]byte, error) {
	answer, err := f.Exchange(ctx, link.Part{Data: command})
	if answer.More {
		return nil, fmt.Errorf("%w: a response is longer than a short APDU's", link.ErrLost)
	}
	return answer.Data, err
}

// APDUTarget makes one attempt at a link in APDUs, as nothing but a card.
func (c *Chip) APDUTarget(ctx context.Context, opts link.Options) (*link.Conn, error) {
	return c.orAsCard(ctx, opts, func() (*link.Conn, error) {
		nfcid2, err := dep.NewNFCID2(opts)
		if err != nil {
			return nil, err
		}
		_, err = c.listen(ctx, listenMode{card: true, until: listenDeadline(opts)}, nfcid2)
		return nil, cmp.Or(err, link.ErrNobody)
	})
}

// orAsCard makes an attempt, and takes over if that ends with the chip activated as a card. While the
// reader that did so wants another link, there is no need to listen.
func (c *Chip) orAsCard(ctx context.Context, opts link.Options, attempt func() (*link.Conn, error)) (*link.Conn, error) {
	reselected := c.card != nil && c.card.Reselected()
	if !reselected {
		conn, err := attempt()
		if !errors.Is(err, errAsCard) {
			return conn, err
		}
		c.card = isodep.NewCard(cardRadio{&firmware{Chip: c}})
	}
	limited := ctx
	if !opts.ListenUntil.IsZero() {
		var cancel context.CancelFunc
		limited, cancel = context.WithTimeout(ctx, max(time.Until(opts.ListenUntil), selectWait))
		defer cancel()
	}
	opts.FrameSize = min(opts.WithDefaults().FrameSize, maxAPDU)
	conn, err := c.card.Accept(limited, opts)
	if e, ok := errors.AsType[*link.ActivationError](err); ok && e.Released {
		c.uid.keep(time.Now())
	} else {
		c.uid = keptUID{}
	}
	return conn, err
}

// cardRadio is an isodep.Radio.
type cardRadio struct{ dep *firmware }

func (r cardRadio) Command(ctx context.Context) ([]byte, error) {
	p, err := r.dep.Request(ctx)
	if p.More {
		return nil, fmt.Errorf("%w: a command is longer than a short APDU", link.ErrLost)
	}
	return p.Data, err
}

func (r cardRadio) Respond(ctx context.Context, response []byte) error {
	return r.dep.Respond(ctx, link.Part{Data: response})
}
