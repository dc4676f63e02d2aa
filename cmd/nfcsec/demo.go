package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"nfcsec/internal/config"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec"
	"nfcsec/internal/session"
	"nfcsec/internal/sim"
	"nfcsec/internal/trace"
	"nfcsec/internal/transfer"
)

const demoSize = 20_000

func (a *app) demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run every PID and a pairing between two simulated readers, and read a simulated passport",
		Long: `Runs a handshake and a transfer for each PID, then a pairing, and a request with its reply. The
readers are two models of the ACR122U in this process, behind the drivers that real readers use.
It needs no reader and no PC/SC, makes its own credentials, and writes no file unless asked for
a trace. It ends by reading a simulated passport.`,
		Example: "  nfcsec demo\n  nfcsec demo --pid 3 -v",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return a.demo(cmd.Context()) },
	}
	config.AddFlags(cmd, "pid", "trace")
	cmd.Flags().Lookup("pid").Usage = "show only these PIDs: `N[,N]`"
	return cmd
}

func (a *app) demo(ctx context.Context) error {
	tap, err := a.tap()
	if err != nil {
		return err
	}
	field := sim.NewField()
	near, far := sim.NewACR122U(field, "ACS ACR122U A"), sim.NewACR122U(field, "ACS ACR122U B")
	d := &demo{app: a, system: sim.NewSystem(sim.ACSCCID, near, far), tap: tap}
	pids, all := a.cfg.PIDs, a.cfg.Source("pid") != config.FromFlag
	if all {
		pids = pdu.PIDs()
	}
	d.say("Two simulated ACR122U readers touch. A is the Initiator, and B the Target.")
	for _, pid := range pids {
		if err := d.transfer(ctx, pid); err != nil {
			return err
		}
	}
	if !all {
		return nil
	}
	if err := d.pair(ctx); err != nil {
		return err
	}
	if err := d.requestAndReply(ctx); err != nil {
		return err
	}
	return d.passport(ctx, near)
}

type demo struct {
	*app
	system *sim.System
	tap    trace.Tap
}

func (d *demo) say(format string, args ...any) {
	if !d.json {
		d.print(format, args...)
	}
}

// narrate shows the handshake as A sees it.
func (d *demo) narrate(e trace.Event) {
	if d.tap != nil {
		d.tap(e)
	}
	p, err := pdu.Parse(e.Data)
	if arrow := map[bool]string{true: "A --> B", false: "A <-- B"}[e.Out]; e.Layer == trace.PDU && err == nil && p.Msg != pdu.Enc && p.Msg != pdu.Tmn {
		d.say("  %s  %v, %d bytes", arrow, p.Msg, len(e.Data))
	}
}

// memory is a transfer.Output.
type memory struct{ bytes.Buffer }

func (*memory) Flush() error { return nil }

var errDisagree = errors.New("the two ends disagree, which is a bug in nfcsec")

// touch runs both ends at once: 0 is A, and 1 is B.
func (d *demo) touch(ctx context.Context, configs [2]sec.Config, run func(i int, e endpoint) error) error {
	end := func(i int, role link.Role) error {
		configs[i].Service = pdu.SCH
		e, err := session.Open(ctx, session.Settings{
			Host: reader.Host{PCSC: d.system}, Reader: strconv.Itoa(i), Role: role,
			Link: link.Options{Timeout: time.Minute, Tap: configs[i].Tap},
		})
		if err != nil {
			return err
		}
		defer e.Close()
		return run(i, endpoint{e, session.Request{Sec: configs[i], Timeout: time.Minute}})
	}
	targetErr := make(chan error)
	go func() { targetErr <- end(1, link.Target) }()
	return cmp.Or(end(0, link.Initiator), <-targetErr)
}

func (d *demo) transfer(ctx context.Context, pid pdu.PID) error {
	d.say("")
	d.say("%v: %s", pid, pidNames[pid])
	configs, err := pki.Throwaway()
	if err != nil {
		return err
	}
	configs[0].Tap = d.narrate
	data, arrived := make([]byte, demoSize), new(memory)
	rand.Read(data)
	movers := [2]mover{
		transfer.NewSender(transfer.FromStream(bytes.NewReader(data)), true, transfer.Observer{}),
		transfer.NewReceiver(transfer.Destination{Output: arrived}, transfer.Observer{}),
	}
	var reports [2]sessionReport
	configs[0].PIDs, configs[1].PIDs = []pdu.PID{pid}, []pdu.PID{pid}
	if err := d.touch(ctx, configs, func(i int, e endpoint) error {
		s, err := e.Establish(ctx, e.request)
		if err != nil {
			return err
		}
		defer s.Close(ctx)
		reports[i] = describe(s)
		return movers[i].Run(ctx, transfer.Peer{Channel: s, Role: s.Role, Fingerprint: s.Fingerprint})
	}); err != nil {
		return err
	}
	if !bytes.Equal(arrived.Bytes(), data) || !bytes.Equal(reports[0].Fingerprint, reports[1].Fingerprint) {
		return errDisagree
	}
	for i, r := range reports {
		d.say("  %c: fingerprint %s; the peer is %s", "AB"[i], r.Fingerprint, r.peer())
	}
	result(d.console, itemReport{sessionReport: reports[0], Kind: transfer.Stream.String(), Size: int64(arrived.Len()), Time: resultTime()},
		row(fmt.Sprintf("  A sent %s at %d kbit/s; B got the same bytes, and A its receipt", size(demoSize), reports[0].Bitrate)))
	return nil
}
