package session

import "nfcsec/internal/pki"

// PeerName is the name under which the peer is paired, or else the first name in its certificate. It
// is empty for a peer that has neither, and is not escaped.
func (s *Session) PeerName() string {
	if s.PairedAs != "" || s.PeerCert == nil {
		return s.PairedAs
	}
	if names := pki.Names(s.PeerCert); len(names) > 0 {
		return names[0]
	}
	return ""
}
