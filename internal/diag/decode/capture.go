package decode

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"nfcsec/internal/pdu"
	"nfcsec/internal/trace"
	"nfcsec/internal/trace/capture"
)

const (
	// maxEnds is how many merged traces are followed at once. The one that has been silent longest is dropped.
	maxEnds = 32
	// Entries are held back until it is known whether the receiver refuses a PDU out of turn.
	// These limit their number and their size.
	maxHeld      = 1024
	maxHeldBytes = 1 << 20
)

// A ForeignCaptureError is a capture in which no packet is an event of an nfcsec trace.
type ForeignCaptureError struct{ Packets int }

func (e *ForeignCaptureError) Error() string { return e.Describe("an nfcsec trace") }

// Describe is Error with the caller's own name for where traces come from.
func (e *ForeignCaptureError) Describe(source string) string {
	return fmt.Sprintf("there is nothing to decode: none of its %d packets is from %s, or they are cut too short to tell", e.Packets, source)
}

// A defect is something that tools do to a capture. Its text takes the number of the first packet that shows it.
type defect string

const (
	snapped    defect = "packets are cut short (snapped), the first at %d; they are not judged, so decode the original trace if you have it"
	incomplete defect = "the capture lacks packets of the trace, first before %d; what rests on them is not judged, so decode the original trace if you have it"
	undirected defect = "the capture lacks directions from %d on, as pcap does not keep them; a sender that nothing else shows is given as ?"
	unfinished defect = "the capture ends at %d, before its session does; it may have been cut short"
)

const partial = "the capture holds only a part of this packet"

// capture follows every trace that a file holds.
type captureReader struct {
	Report
	opts      Options
	ends      []*end // the most recently active is last
	originals originals
	told      map[defect]bool
	held      []Entry
	heldBytes int
}

// end is one trace within a capture.
type end struct {
	Decoder
	source         capture.Source
	highestCount   int  // of capture.Origin.Count
	lastCount      int  // that of the last counted event
	lastCountFrame int  // the number of that event's packet
	paired         bool // the other end's trace is here too
	merged         bool // and this source holds both
	closed         bool // its last event is here
}

func readCapture(s *capture.Scanner, opts Options, show func(Entry) error) (Report, error) {
	c := &captureReader{opts: opts, told: map[defect]bool{}}
	for {
		event, err := s.Next()
		if s.Closed() && len(c.ends) > 0 {
			c.ends[len(c.ends)-1].closed = true
		}
		if err != nil {
			if showErr := c.flush(show); showErr != nil {
				return c.Report, showErr
			}
			err = c.finish(err, s.Origin().Frame)
			return c.Report, err
		}
		e := c.next(event, s.Origin())
		c.held = append(c.held, e)
		c.heldBytes += len(e.Data)
		withinLimits := len(c.held) < maxHeld && c.heldBytes < maxHeldBytes
		undecided := slices.ContainsFunc(c.ends, func(n *end) bool { return n.suspect != nil })
		if undecided && withinLimits {
			continue
		}
		if err := c.flush(show); err != nil {
			return c.Report, err
		}
	}
}

func (c *captureReader) flush(show func(Entry) error) error {
	for _, e := range c.held {
		c.note(e)
		if e.Lack != "" && e.Lack != partial {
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

// lacks reports a defect, once for each kind.
func (c *captureReader) lacks(d defect, number int) {
	if c.told[d] {
		return
	}
	c.told[d] = true
	c.Lacks = append(c.Lacks, fmt.Sprintf(string(d), number))
}

func (c *captureReader) finish(err error, packets int) error {
	switch {
	case errors.Is(err, capture.ErrCut):
		c.told[unfinished] = true
		c.Lacks = append(c.Lacks, fmt.Sprintf("%v, after packet %d", err, packets))
	case !errors.Is(err, io.EOF):
		return err
	case packets == 0:
		return errors.New("there is nothing to decode: the capture has no packets")
	case len(c.ends) == 0:
		return &ForeignCaptureError{Packets: packets}
	}
	for _, n := range c.ends {
		c.checkEnding(n)
	}
	return nil
}

// checkEnding reports a trace that stops in the middle of a handshake or a session.
func (c *captureReader) checkEnding(n *end) {
	over := n.closed || n.released
	msg, unanswered := n.unanswered()
	sessionOpen := n.session != nil && !over
	switch {
	case unanswered && over && !n.eventsMissing:
		c.note(Entry{Number: n.count, Problem: fmt.Sprintf("the trace ends with %v unanswered", msg)})
	case unanswered || sessionOpen:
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
		n = &end{source: source, Decoder: c.opts.decoder()}
		n.uncounted = source.Writer == 0
	}
	if len(c.ends) == maxEnds {
		c.checkEnding(c.ends[0])
		c.ends = slices.Delete(c.ends, 0, 1)
	}
	c.ends = append(c.ends, n)
	return n
}

// next explains one packet, as part of the trace that it came from.
func (c *captureReader) next(event trace.Event, o capture.Origin) Entry {
	n := c.endOf(o.Source)
	n.count = o.Frame - 1
	n.closed = false
	copyOf, repeated := c.findOriginal(n, event, o)
	n.undirected = !o.Directed || n.merged
	startUnknown := n.uncounted && !n.startSeen
	if n.merged || startUnknown {
		n.eventsMissing = true
	}
	if !o.Directed && !o.Snapped {
		c.lacks(undirected, o.Frame)
	}

	var e Entry
	switch {
	case o.Snapped:
		e = c.snappedEntry(n, event, o)
	case repeated:
		e = n.nameOnly(event)
	default:
		e = n.Next(event)
		if n.refusesSuspect(e) {
			c.blameSuspect(n)
		} else if event.Layer == trace.PDU && !n.startSeen {
			c.lacks(incomplete, o.Frame)
		}
	}
	e.CopyOf = copyOf
	return e
}

// findOriginal returns the number of an earlier packet with the same message, or zero.
// It also reports whether n has already followed that message.
func (c *captureReader) findOriginal(n *end, event trace.Event, o capture.Origin) (copyOf int, repeated bool) {
	if !n.uncounted {
		if earlier := c.checkCount(n, event.Layer, o); earlier != 0 {
			return earlier, true
		}
	}
	if o.Snapped {
		return 0, false
	}
	copyOf = c.match(n, event, o)
	return copyOf, copyOf != 0 && n.merged
}

// nameOnly names an event without checking it, and leaves the link and the session as they are.
func (n *end) nameOnly(event trace.Event) Entry {
	scratch := Decoder{PID: n.PID, count: n.count, local: n.local, undirected: n.undirected, eventsMissing: true}
	n.count++
	e := scratch.Next(event)
	e.Fields = nil
	e.Problem = ""
	e.Lack = ""
	return e
}

// snappedEntry explains a packet of which the capture holds only the start.
func (c *captureReader) snappedEntry(n *end, event trace.Event, o capture.Origin) Entry {
	e := n.nameOnly(event)
	e.Lack = partial
	if event.Layer == trace.Command || event.Layer == trace.Response {
		e.Name = "APDU"
		e.Detail = true
	}
	c.lacks(snapped, o.Frame)
	n.awaited = ""
	if event.Layer.Counted() {
		n.eventsMissing = true
	}
	return e
}

// refusesSuspect reports whether e is an ERROR from the end that received the PDU out of turn.
func (n *end) refusesSuspect(e Entry) bool {
	isError := e.Layer == trace.PDU && e.Name == pdu.Error.String()
	return isError && n.suspect != nil && e.From == n.suspect.From.peer()
}

// blameSuspect turns the Lack of the PDU out of turn into a Problem, since its receiver refused it.
func (c *captureReader) blameSuspect(n *end) {
	for i := range c.held {
		if held := &c.held[i]; held.Number == n.suspect.Number {
			held.Problem = n.suspect.Problem
			held.Lack = ""
		}
	}
	n.suspect = nil
}

// checkCount notices counted events that are missing before this one. If this one has come before,
// as when overlapping parts of a trace are merged, it returns the earlier packet's number.
func (c *captureReader) checkCount(n *end, layer trace.Layer, o capture.Origin) (earlier int) {
	before := o.Count // how many counted events precede this one
	if layer.Counted() {
		if o.Count == n.lastCount {
			return n.lastCountFrame
		}
		before--
		if before < n.lastCount { // the trace has jumped back
			n.eventsMissing = true
			n.highestCount = before
		}
		n.lastCount = o.Count
		n.lastCountFrame = o.Frame
	}
	if before > n.highestCount {
		n.eventsMissing = true
		n.awaited = ""
		c.lacks(incomplete, o.Frame)
	}
	n.highestCount = max(n.highestCount, o.Count)
	return 0
}
