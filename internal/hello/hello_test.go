package hello

import "testing"

func TestParseTakesOnlyAWholeHello(t *testing.T) {
	const wire = "nfcsec\x02rmore"
	for n := range len(wire) + 1 {
		h, ok := Parse([]byte(wire[:n]))
		if ok != (n >= 8) {
			t.Errorf("%q: %v", wire[:n], ok)
		}
		if ok && (h.Version != 2 || h.Intent != Receive || string(h.Marshal()) != wire[:n]) {
			t.Errorf("%q: %+v", wire[:n], h)
		}
	}
	if _, ok := Parse([]byte("NFCSEC\x02r")); ok {
		t.Error("other data is taken for a hello")
	}
}
