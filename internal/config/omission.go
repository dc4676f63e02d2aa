package config

import (
	"fmt"
	"slices"
)

// An omission is a setting that was meant to count and does not. None goes unreported.
type omission struct {
	key     string // empty if it could be any
	message string
	// mayHideCredential makes it an error for a session that is not authenticated.
	mayHideCredential bool
	// harmlessIfAuthenticated spares a session that is authenticated the warning.
	harmlessIfAuthenticated bool
}

// authenticationKeys are the settings of which any one shows that the user expects authentication.
var authenticationKeys = []string{"psk-file", "cert", "key", "peer", "paired", "ca", "peer-name", "ttp-cert"}

// refiningKeys only say more about a credential that other settings name.
var refiningKeys = []string{"crl", "ocsp", "ttp", "ttp-policy", "peers-dir"}

func (c *Credentials) omit(o omission) { c.omissions = append(c.omissions, o) }

// omitBlank notes a blank value, if its setting bears on whom this end admits.
func (c *Credentials) omitBlank(v Value) {
	choosesSettings := v.Key == "profile" || v.Key == "config"
	grave := choosesSettings || slices.Contains(authenticationKeys, v.Key)
	if !grave && !slices.Contains(refiningKeys, v.Key) {
		return
	}
	c.omit(omission{
		key:     v.Key,
		message: fmt.Sprintf("%s is blank; give it a value or remove it", v.name()),
		// Emptying a variable is a common way to unset it.
		mayHideCredential: grave && v.Source != FromVariable,
	})
}

// omitOverridden notes a credential that a stronger source has turned off.
func (c *Credentials) omitOverridden(v, by Value) {
	if slices.Contains(authenticationKeys, v.Key) {
		c.omit(omission{key: v.Key, message: fmt.Sprintf("%s is turned off by %s", v.name(), by.name()), harmlessIfAuthenticated: true})
	}
}

// omitWidened notes the name of one paired device, where a stronger source admits them all.
func (c *Credentials) omitWidened(peer, paired Value) {
	c.omit(omission{key: peer.Key, message: fmt.Sprintf("%s is set aside by %s, which admits every paired device", peer.name(), paired.name())})
}

// reportOmissions warns of each omission, or fails if one may be why the peer is not authenticated.
// PIDs from a flag or a variable would beat whatever a file says, so then it is not why.
func (l *Loader) reportOmissions(authenticated bool) error {
	chosen := l.values["pid"].Source.beats(FromProfile)
	for _, o := range l.omissions {
		if o.mayHideCredential && !authenticated && !chosen {
			return fmt.Errorf("%w: %s; as it is, the peer would not be authenticated", ErrInvalid, o.message)
		}
	}
	for _, o := range l.omissions {
		switch {
		case !authenticated:
			l.warnOnce("%s; the peer is not authenticated", o.message)
		case !o.harmlessIfAuthenticated:
			l.warnOnce("%s", o.message)
		}
	}
	return nil
}
