package session

// PeerName is the first of the names that the peer has proved: that under which it is paired, or
// one in its certificate. It is empty for a peer that has proved none, and is not escaped.
func (s *Session) PeerName() string {
	if len(s.PeerNames) == 0 {
		return ""
	}
	return s.PeerNames[0]
}
