package decode

import (
	"crypto/sha256"
	"slices"

	"nfcsec/internal/pdu"
	"nfcsec/internal/trace"
	"nfcsec/internal/trace/capture"
)

// How many messages are remembered while their copies from the other end may come, and how many equal ones.
const (
	maxOriginals = 1 << 16
	maxEqual     = 64
)

type message struct {
	layer trace.Layer
	out   bool
	hash  [sha256.Size]byte
}

type originals struct {
	waiting map[message][]capture.Origin
	added   int
}

func (all *originals) add(m message, o capture.Origin) {
	if all.added%maxOriginals == 0 {
		all.waiting = map[message][]capture.Origin{}
	}
	all.added++
	if len(all.waiting[m]) < maxEqual {
		all.waiting[m] = append(all.waiting[m], o)
	}
}

// match returns the number of the packet in which the other end traced the same message, or zero.
// Equal messages are common, so only one with random bytes in it proves that both ends are here.
func (c *captureReader) match(n *end, event trace.Event, o capture.Origin) (copyOf int) {
	var unique bool
	switch event.Layer {
	case trace.Link:
		unique = true
	case trace.PDU:
		p, _ := pdu.Parse(event.Data)
		unique = p.Msg != pdu.Error && p.Msg != pdu.Tmn
	case trace.Command, trace.Response:
		unique = event.Layer == trace.Response && len(event.Data) > 2
	default:
		return 0
	}
	// What one end sent, the other received. Without directions, the two look the same.
	m := message{event.Layer, o.Directed && event.Out, sha256.Sum256(event.Data)}
	mirror := message{m.layer, o.Directed && !event.Out, m.hash}
	// Traces that name no writer merge into one source. But within a link, a PDU that comes back was reflected.
	mayBeReflected := event.Layer == trace.PDU && n.startSeen
	provesMerge := n.uncounted && unique && !mayBeReflected
	isActivation := event.Layer == trace.Command && activates(event.Data)
	waiting := c.originals.waiting[mirror]
	i := slices.IndexFunc(waiting, func(first capture.Origin) bool {
		if first.Source == n.source {
			return n.merged || provesMerge
		}
		return unique || n.paired || isActivation
	})
	if i < 0 {
		c.originals.add(m, o)
		return 0
	}
	first := waiting[i]
	c.originals.waiting[mirror] = slices.Delete(waiting, i, i+1)
	if !unique && !n.paired { // a Select, which comes before any proof
		return first.Frame
	}
	c.BothEnds = true
	n.paired = true
	if first.Source == n.source {
		n.merged = true
	}
	if other := c.find(first.Source); other >= 0 {
		c.ends[other].paired = true
	}
	return first.Frame
}
