package pki

// findCRLSigners notes for each CA's key those of its keys that have signed CRLs, so that revocation
// follows a CA to a new key.
//
// A name alone does not make two keys one CA's: every "nfcsec keys ca" has the same name by
// default. Certificates must connect them too, as when one key certified the other, or one CA both.
func (t *Trust) findCRLSigners() {
	signersByName := map[string][]holder{}
	for _, key := range t.signers {
		signersByName[key.name] = append(signersByName[key.name], key)
	}
	var connected groups
	for key := range t.holders {
		for _, signer := range signersByName[key.name] {
			if signer != key && connected == nil {
				connected = t.connectedCAs() // this checks every CA's signature, and is seldom needed
			}
			if connected.leader(signer) == connected.leader(key) {
				t.crlSigners[key] = append(t.crlSigners[key], signer)
			}
		}
	}
}

// connectedCAs groups each CA with those that signed it. An issuer that the files lack is known only by name.
func (t *Trust) connectedCAs() groups {
	connected := groups{}
	for _, ca := range t.nodes {
		for _, parent := range ca.parents() {
			connected.join(ca.holder, parent.holder)
		}
		if len(ca.parents()) == 0 && !selfIssued(ca.Certificate) {
			connected.join(ca.holder, holder{name: nameKey(ca.RawIssuer)})
		}
	}
	return connected
}

// groups are disjoint sets. Each member points towards its group's leader, which has no entry.
type groups map[holder]holder

func (g groups) leader(member holder) holder {
	for {
		next, ok := g[member]
		if !ok {
			return member
		}
		member = next
	}
}

func (g groups) join(a, b holder) {
	a = g.leader(a)
	b = g.leader(b)
	if a != b {
		g[a] = b
	}
}
