package transfer

// Progress is what starts a timeout afresh. Within one duplex no byte crosses twice, but a new duplex
// repeats the offer, and may repeat sums and data.

// maxFreshDuplexes is for how many duplexes every resumed byte is progress, even if an earlier duplex got
// further. A file that was rewritten has to start over, and that is no repeat.
const maxFreshDuplexes = 1 + maxRestarts

// countPosition counts as progress how much further the transfer is than it has ever been.
func (d *duplex) countPosition() {
	if !d.accepted && !d.wasResumed {
		return // a new duplex would have to say all of this again
	}
	m := d.meter
	reach := d.heldAtAccept + d.position()
	gain := max(reach-m.furthest, 0)
	if d.wasResumed && m.duplexes <= maxFreshDuplexes {
		gain = max(gain, d.position()-d.counted)
	}
	m.progress += gain
	m.furthest = max(m.furthest, reach)
	d.counted = d.position()
}

// markAccepted notes how many bytes of the items the receiver has without this duplex.
func (d *duplex) markAccepted(held int64) {
	d.accepted = true
	d.heldAtAccept = held
	d.countProgress()
}

func (d *duplex) countProgress() { d.framing.countProgress(d) }
