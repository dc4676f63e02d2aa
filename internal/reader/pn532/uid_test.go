package pn532

import (
	"testing"
	"time"
)

func TestUIDIsKeptForAWhileAfterARelease(t *testing.T) {
	start := time.Unix(1e9, 0)
	for name, c := range map[string]struct {
		releases []int // in seconds
		listen   int
		kept     bool
	}{
		"with no release":                   {nil, 1, false},
		"just after a release":              {[]int{1}, 1, true},
		"after a release that came late":    {[]int{600}, 602, true},
		"long after a release":              {[]int{1}, 6, false},
		"after several releases":            {[]int{1, 4, 7, 10}, 12, true},
		"when the releases would never end": {[]int{1, 4, 7, 10, 13, 15}, 16, false},
	} {
		var u keptUID
		first, _ := u.choose([3]byte{1}, start)
		for _, second := range c.releases {
			u.keep(start.Add(time.Duration(second) * time.Second))
		}
		next, expires := u.choose([3]byte{2}, start.Add(time.Duration(c.listen)*time.Second))
		if (next == first) != c.kept || expires.IsZero() == c.kept {
			t.Errorf("%s: the UID %x follows %x, until %v", name, next, first, expires)
		}
	}
}
