package sim

import (
	"slices"
	"time"
)

// A reader that polls by itself activates any card that comes, and holds it until a program sends it a
// command. The field also has readers that in reality would not touch, so here the card is held by no
// reader in particular: any of them may send that command.

// pollInterval is how long a polling reader takes to activate a card.
const pollInterval = 250 * time.Millisecond

// polledUndisturbed reports whether another reader polls, while no host drives a field of its own.
func (c *Chip) polledUndisturbed() bool {
	f := c.field
	if f.apart() || slices.ContainsFunc(f.chips, func(other *Chip) bool { return other.on }) {
		return false
	}
	polled := false
	for _, u := range f.readers {
		if u.radio.on {
			return false
		}
		if u.radio != &c.antenna && !u.unplugged && u.radio.card == nil && u.polls() {
			polled = true
		}
	}
	return polled
}

// heldIdle reports whether the chip is an activated card to which no reader has sent a command.
func (c *Chip) heldIdle() bool { return c.state == cardTarget && c.reader == nil }

// awaitActivation reports whether a listening chip is activated by the deadline.
func (c *Chip) awaitActivation(deadline time.Time) bool {
	activated := func() bool { return c.first != nil }
	for time.Until(deadline) > pollInterval && !c.aborted && c.offersCard() {
		if c.await(time.Now().Add(pollInterval), activated) {
			return true
		}
		if !c.aborted && c.emulatesCard() && c.polledUndisturbed() {
			c.answerRATS(nil)
		}
	}
	return c.await(deadline, activated)
}

// releaseIdleCards ends the hold on each card whose reader has been taken over by a host.
func (f *Field) releaseIdleCards() {
	for _, c := range f.chips {
		if c.heldIdle() && !c.polledUndisturbed() {
			c.drop(released)
		}
	}
}
