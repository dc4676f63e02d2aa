package decode

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"nfcsec/internal/pdu"
	"nfcsec/internal/trace"
	"nfcsec/internal/trace/capture"
)

const (
	// maxEnds is how many merged traces are followed at once. The one that is longest silent makes room.
	maxEnds = 32
	// How many entries, and bytes in them, wait while it is open whether a PDU out of turn gets refused.
	maxHeld, maxHeldBytes = 1024, 1 << 20
)

// A loss is something that tools do to a capture. Its text takes the number of the first packet that shows it.
type loss string

const (
	snapped    loss = "packets are cut short (snapped), the first at %d; they are not judged, so decode the original trace if you have it"
	incomplete loss = "the capture lacks packets of the trace, first before %d; what rests on them is not judged, so decode the original trace if you have it"
	undirected loss = "the capture lacks directions from %d on, as pcap does not keep them; a sender that nothing else shows is given as ?"
	unfinished loss = "the capture ends at %d, before its session does; it may have been cut short"
)

const partial = "the capture holds only a part of this packet"

// capture follows every trace that a file holds.
type captureReader struct {
	Report
	opts      Options
	ends      []*end // the one that spoke last is last
	originals originals
	told      map[loss]bool
	held      []Entry
	heldBytes int
}

// end is one trace within a capture.
type end struct {
	Decoder
	source capture.Source
	// The highest capture.Origin.Count, and that of the last counted event with its packet's number.
	known, counted, countedAt int
	paired                    bool // the other end's trace is here too
	merged                    bool // and this source holds both
	closed                    bool // its last event is here
}

func readCapture(s *capture.Scanner, opts Options, show func(Entry) error) (Report, error) {
	c := &captureReader{opts: opts, told: map[loss]bool{}}
	for {
		event, err := s.Next()
		if s.Closed() && len(c.ends) > 0 {
			c.ends[len(c.ends)-1].closed = true
		}
		if err != nil {
			err = cmp.Or(c.flush(show), c.finish(err, s.Origin().Frame))
			return c.Report, err
		}
		e := c.next(event, s.Origin())
		c.held, c.heldBytes = append(c.held, e), c.heldBytes+len(e.Data)
		if len(c.held) < maxHeld && c.heldBytes < maxHeldBytes && slices.ContainsFunc(c.ends, func(n *end) bool { return n.suspect != nil }) {
			continue
		}
		if err := c.flush(show); err != nil {
			return c.Report, err
		}
	}
}

func (c *captureReader) flush(show func(Entry) error) error {
	for _, e := range c.held {
		if c.note(e); e.Lack != "" && e.Lack != partial {
			c.lacks(incomplete, e.Number)
		}
		if err := show(e); err != nil {
			return err
		}
	}
	for _, n := range c.ends {
		n.suspect = nil
	}
	c.held, c.heldBytes = nil, 0
	return nil
}

func (c *captureReader) lacks(l loss, number int) {
	if !c.told[l] {
		c.told[l], c.Lacks = true, append(c.Lacks, fmt.Sprintf(string(l), number))
	}
}

func (c *captureReader) finish(err error, packets int) error {
	switch cut := errors.Is(err, capture.ErrCut); {
	case cut:
		c.told[unfinished], c.Lacks = true, append(c.Lacks, fmt.Sprintf("%v, after packet %d", err, packets))
	case !errors.Is(err, io.EOF):
		return err
	case packets == 0:
		return errors.New("there is nothing to decode: the capture has no packets")
	case len(c.ends) == 0:
		return fmt.Errorf("there is nothing to decode: none of its %d packets is from \"nfcsec --trace\", or they are cut too short to tell", packets)
	}
	for _, n := range c.ends {
		c.leave(n)
	}
	return nil
}

// leave judges how a trace ends.
func (c *captureReader) leave(n *end) {
	over := n.closed || n.released
	if msg, ok := n.unanswered(); ok && over && !n.unsure {
		c.note(Entry{Number: n.count, Problem: fmt.Sprintf("the trace ends with %v unanswered", msg)})
	} else if ok || n.session != nil && !over {
		c.lacks(unfinished, n.count)
	}
}

func (c *captureReader) find(source capture.Source) int {
	return slices.IndexFunc(c.ends, func(n *end) bool { return n.source == source })
}

func (c *captureReader) endOf(source capture.Source) (n *end) {
	if i := c.find(source); i >= 0 {
		n = c.ends[i]
		c.ends = slices.Delete(c.ends, i, i+1)
	} else {
		n = &end{source: source, Decoder: Decoder{Keys: c.opts.Keys, PID: c.opts.PID, uncounted: source.Writer == 0}}
	}
	if len(c.ends) == maxEnds {
		c.leave(c.ends[0])
		c.ends = slices.Delete(c.ends, 0, 1)
	}
	c.ends = append(c.ends, n)
	return n
}

func (c *captureReader) next(event trace.Event, o capture.Origin) Entry {
	n := c.endOf(o.Source)
	n.count, n.closed = o.Frame-1, false
	copyOf := 0
	if !n.uncounted {
		copyOf = c.place(n, event.Layer, o)
	}
	follow := copyOf == 0
	if follow && !o.Snapped {
		copyOf = c.match(n, event, o)
		follow = copyOf == 0 || !n.merged
	}
	n.undirected = !o.Directed || n.merged
	n.unsure = n.unsure || n.merged || n.uncounted && !n.linked
	if !o.Directed && !o.Snapped {
		c.lacks(undirected, o.Frame)
	}
	d := &n.Decoder
	if !follow || o.Snapped { // it gets a name, and leaves no mark
		d = &Decoder{PID: n.PID, count: n.count, local: n.local, undirected: n.undirected, unsure: true}
		n.count++
	}
	e := d.Next(event)
	switch e.CopyOf = copyOf; {
	case o.Snapped:
		c.lacks(snapped, o.Frame)
		e.Fields, e.Problem, e.Lack = nil, "", partial
		n.unsure, n.awaited = n.unsure || event.Layer.Counted(), ""
		if event.Layer == trace.Command || event.Layer == trace.Response {
			e.Name, e.Detail = "APDU", true
		}
	case !follow:
		e.Fields, e.Problem, e.Lack = nil, "", ""
	case n.suspect != nil && event.Layer == trace.PDU && e.Name == pdu.Error.String() && e.From == n.suspect.From.peer():
		for i := range c.held {
			if h := &c.held[i]; h.Number == n.suspect.Number {
				h.Problem, h.Lack = n.suspect.Problem, ""
			}
		}
		n.suspect = nil
	case event.Layer == trace.PDU && !n.linked:
		c.lacks(incomplete, o.Frame)
	}
	return e
}

// place notices counted events that are missing before this one. If it has itself come before, as
// when overlapping parts of a trace are merged, place returns that packet's number.
func (c *captureReader) place(n *end, layer trace.Layer, o capture.Origin) (repeats int) {
	before := o.Count
	if layer.Counted() {
		if o.Count == n.counted {
			return n.countedAt
		}
		if before--; before < n.counted {
			n.unsure, n.known = true, before
		}
		n.counted, n.countedAt = o.Count, o.Frame
	}
	if before > n.known {
		n.unsure, n.awaited = true, ""
		c.lacks(incomplete, o.Frame)
	}
	n.known = max(n.known, o.Count)
	return 0
}
