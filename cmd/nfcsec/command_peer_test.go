package main

import "testing"

func TestCommandPeerHasNoNameThatNeedsEscaping(t *testing.T) {
	for name, want := range map[string]string{"Tür 7": "Tür 7", `a\nb`: `a\nb`, "a\nb": "", "a\x00b": "", "a\u202eb": ""} {
		if got := (sessionReport{Authenticated: true, peerName: name}).commandPeer().Name; got != want {
			t.Errorf("%q gives %q", name, got)
		}
	}
}
