package link

import (
	"sync"
	"time"
)

// Info describes an active link.
type Info struct {
	Role            Role
	LocalID, PeerID ID
	// Activation is the message with which the peer began the link, as its carrier spells it.
	Activation []byte
	// Announced is set if the peer said that it runs NFC-SEC, and LLCP if it offered the NFC Forum's
	// protocol, as phones do.
	Announced, LLCP bool
	// FoundAt is the rate of discovery. Both rates are zero where the reader does not tell.
	FoundAt, Rate Rate
	// Carriage is never Auto. A Target knows it once it has been addressed.
	Carriage Carriage
	// FrameSize is the longest frame that both ends take, and PartSize the data in one Part.
	FrameSize, PartSize int
	// ResponseTime is how long a Target has for each answer.
	ResponseTime time.Duration
	// Retransmissions counts the frames that were spent on recovery.
	Retransmissions int
	// Heard is set once a whole PDU has arrived.
	Heard bool
	// FullParts counts the parts that filled their frames and arrived.
	FullParts int
	// Stuck is set while the peer is there and one frame keeps failing, which a lift would not cause.
	Stuck bool
}

// minFullParts is how many full frames must arrive to show that the link settings work.
const minFullParts = 8

// Proven reports whether enough full frames have arrived to rely on the link settings.
func (i Info) Proven() bool { return i.FullParts >= minFullParts }

// Status is an Info that a carrier keeps up to date while other goroutines read it.
type Status struct {
	mu   sync.Mutex
	info Info
}

func NewStatus(info Info) *Status { return &Status{info: info} }

func (s *Status) Info() Info {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.info
}

func (s *Status) Update(change func(*Info)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.info)
}

// Retransmitted counts one frame that was spent on recovery.
func (s *Status) Retransmitted() { s.Update(func(i *Info) { i.Retransmissions++ }) }

// setHeard records that a whole PDU has arrived.
func (s *Status) setHeard() { s.Update(func(i *Info) { i.Heard = true }) }

// countIfFull counts a part that has arrived, at either end, if it filled its frame.
func (s *Status) countIfFull(p Part) {
	s.Update(func(i *Info) {
		if p.More || len(p.Data) >= i.PartSize {
			i.FullParts++
		}
	})
}
