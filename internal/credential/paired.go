package credential

import (
	"fmt"

	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
)

// Paired admits only the devices that this one has been paired with. Their list is read again at
// each handshake.
type Paired struct {
	Dir string
	// Name, if set, is that of the only device to admit.
	Name string
}

// certs fails with pki.ErrNoSuchPeer while there is no device to admit.
func (p *Paired) certs() (*sec.Certs, error) {
	store := pki.Store{Dir: p.Dir}
	self, err := store.Load()
	if err != nil {
		return nil, err
	}
	if p.Name != "" {
		if _, err := self.Find(p.Name); err != nil {
			return nil, err
		}
	}
	if len(self.Peers) == 0 {
		return nil, fmt.Errorf("%w is in %s", pki.ErrNoSuchPeer, store.Dir)
	}
	verifier := pki.Verifier{Name: p.Name, Device: store.Load}
	return verifier.PairedCerts(self)
}
