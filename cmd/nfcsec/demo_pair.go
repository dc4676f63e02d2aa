package main

import (
	"context"
	"fmt"

	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/pki/pairing"
	"nfcsec/internal/sec"
)

// pair pairs the two ends in memory, and then has each authenticate the other.
func (d *demo) pair(ctx context.Context) error {
	d.say("")
	d.say("Pairing: one touch, and no certificate or key file to copy")
	var devices [2]pki.Device
	var results [2]pairing.Result
	configs := [2]sec.Config{{PIDs: []pdu.PID{pdu.PID2}, Tap: d.tap}, {PIDs: []pdu.PID{pdu.PID2}}}
	err := d.touch(ctx, configs, func(i int, e endpoint) (err error) {
		if devices[i], err = pki.NewDevice(); err == nil {
			results[i], err = pairOnce(ctx, e, devices[i], fmt.Sprintf("device %c", "AB"[i]))
		}
		return err
	})
	if err != nil {
		return err
	}
	for i, r := range results {
		d.say("  %c shows %s for %q", "AB"[i], r.Code, r.Peer.Name)
		devices[i].Peers, configs[i].PIDs = []pki.Peer{r.Peer}, []pdu.PID{pdu.PID3}
		verifier := pki.Verifier{Name: r.Peer.Name, Device: func() (pki.Device, error) { return devices[i], nil }}
		if configs[i].Certs, err = verifier.PairedCerts(devices[i]); err != nil {
			return err
		}
	}
	if results[0].Code != results[1].Code {
		return errDisagree
	}
	result(d.console, pairReport{results[0].Code, describePeer(results[0].Peer)}, row("  the codes are the same, so both say yes; at the next touch, with --peer:"))
	var reports [2]sessionReport
	err = d.touch(ctx, configs, func(i int, e endpoint) error {
		s, err := e.Establish(ctx, e.request)
		if err != nil {
			return err
		}
		defer s.Close(ctx)
		reports[i] = describe(s)
		return s.AwaitEnd(ctx)
	})
	if err != nil {
		return err
	}
	for i, r := range reports {
		d.say("  %c: %v; the peer is %s", "AB"[i], r.PID, r.peer())
	}
	return nil
}
