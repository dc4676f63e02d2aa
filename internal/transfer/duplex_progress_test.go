package transfer

import "testing"

// Each new duplex begins with the same sums, and never gets past them.
func TestProgressIsNotTheSameSumsAgain(t *testing.T) {
	old := randomData(2_000_000)
	for touchesInEach := 1; touchesInEach <= 2; touchesInEach++ {
		b := newBothEnds(t, tree{"f": old + "more"})
		tree{"f": old}.write(t, b.out)
		b.identity = "alice"
		b.to.Overwrite = true
		b.noCompress = true
		s, r := b.sender("f"), b.receiver()
		grew := 0
		for range 3 * maxFreshDuplexes {
			before := s.Progress() + r.Progress()
			for range touchesInEach {
				b.breakOff(s, r, 5000)
			}
			s.Close()
			if s.Progress()+r.Progress() > before {
				grew++
			}
		}
		if grew == 0 || grew > maxFreshDuplexes+1 {
			t.Errorf("with %d touches in each, %d duplexes made progress", touchesInEach, grew)
		}
	}
}

func TestProgressGoesOnWhenAFileStartsAfresh(t *testing.T) {
	b := newBothEnds(t, tree{"f": randomData(2_000_000)})
	b.noCompress = true
	s, r := b.sender("f"), b.receiver()
	b.breakOff(s, r, 500_000)
	mustSucceed(t, rewrite(b.in+"/f", 1, 0))
	b.breakOff(s, r, 20_000)
	sent, received := s.Progress(), r.Progress()
	b.breakOff(s, r, 20_000)
	if s.Progress() == sent || r.Progress() == received {
		t.Errorf("the progress went from %d to %d, and from %d to %d", sent, s.Progress(), received, r.Progress())
	}
}
