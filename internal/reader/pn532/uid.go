package pn532

import "time"

const (
	// uidGrace is how long a card keeps its UID after a release, as the reader may select it again by that.
	uidGrace = 4 * time.Second
	// maxUIDGrace bounds that over any number of releases, so that no reader can make the UID a lasting identifier.
	maxUIDGrace = 15 * time.Second
)

// A keptUID is the three bytes of a card's UID that the host chooses. The zero value keeps none.
type keptUID struct {
	value [3]byte
	// firstRelease is when a reader first released this UID, and expires when it may no longer be used.
	firstRelease, expires time.Time
}

// choose returns the UID for a listen, which is fresh unless one is kept. Only a kept one expires.
func (u *keptUID) choose(fresh [3]byte, now time.Time) (uid [3]byte, expires time.Time) {
	if !now.Before(u.expires) {
		*u = keptUID{value: fresh}
	}
	return u.value, u.expires
}

// keep is called when a reader has released the card with no link.
func (u *keptUID) keep(now time.Time) {
	if u.firstRelease.IsZero() {
		u.firstRelease = now
	}
	u.expires = earliest(now.Add(uidGrace), u.firstRelease.Add(maxUIDGrace))
}
