package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/config"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/pki/pairing"
	"nfcsec/internal/reader"
)

func (a *app) pairCommand() *cobra.Command {
	var name string
	var yes bool
	cmd := &cobra.Command{
		Use:   "pair",
		Short: "Pair two devices, so that each can authenticate the other",
		Long: `Run it on both devices, and touch them. Each then shows six digits, and the readers can be
lifted. If the digits are the same, answer yes on both: each stores the other's name and key,
for --peer and --paired.`,
		Example: "  nfcsec pair               # on both devices\n  nfcsec pair --name door-7",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !cmd.Flags().Changed("name") {
				name, _ = os.Hostname()
				if pki.CheckPeerName(name) != nil {
					return usagef("the host name %q cannot be this device's name; give one with --name", name)
				}
			}
			return a.pair(cmd.Context(), strings.TrimSpace(name), yes)
		},
	}
	cmd.Flags().SortFlags = false
	cmd.Flags().StringVar(&name, "name", "", "this device's `name` on the other (default: the host name)")
	cmd.Flags().BoolVar(&yes, "yes", false, "accept the peer without asking; only for a device with no screen")
	config.AddFlags(cmd, slices.Concat([]string{"role", "reader", "timeout", "peers-dir", "beep"}, linkFlags)...)
	cmd.Flags().Lookup("role").Usage = "this end's `role`: initiator, target, or auto for each in turn (default: auto)"
	return cmd
}

type pairReport struct {
	Code string `json:"code"`
	peerReport
}

func (a *app) pair(ctx context.Context, name string, yes bool) error {
	if err := pki.CheckPeerName(name); err != nil {
		return err
	}
	if yes {
		a.warn("--yes trusts whichever device touches first, or sits in between; pair where no other can reach this one")
	} else if a.nobodyCanAnswer() {
		return usagef("%w; --yes is for a device with no screen", errNoTerminal)
	}
	store := a.store()
	self, err := store.Prepare(ctx)
	if err != nil {
		return config.NameFlags(err)
	}
	settings, request, err := a.prepareSession(ctx, cmp.Or(a.cfg.Role, link.AutoRole), pdu.SCH, []pdu.PID{pdu.PID2})
	if err != nil {
		return err
	}
	settings.Opened = func(info reader.Info, _ link.Role) {
		a.notice("waiting to pair as %q on %q; on the other end, run: nfcsec pair", name, info.Name)
	}
	e, err := a.openEndpoint(ctx, settings, request)
	if err != nil {
		return err
	}
	r, err := pairOnce(ctx, e, self, name)
	if err != nil {
		return err
	}
	if !yes {
		a.signalOutcome(ctx, nil) // the readers can be lifted
		a.closeEndpoint(e)
	}

	report := pairReport{r.Code, describePeer(r.Peer)}
	if yes {
		a.showCode(report)
	} else if err := a.compareCode(ctx, report); err != nil {
		return err
	}
	if err := store.Add(ctx, self, r.Peer); err != nil {
		return err
	}
	a.notice("paired with %q; once that device has accepted too, pass --peer %s or --paired", r.Peer.Name, quoted(r.Peer.Name))
	return nil
}

func (c *console) showCode(r pairReport) { result(c, r, row("peer", r.Name), row("code", r.Code)) }

// compareCode shows the code, and fails unless the user says that the peer shows it too.
func (c *console) compareCode(ctx context.Context, r pairReport) error {
	// Keys that were pressed before there was a code to compare are no answer.
	if c.typing() {
		if err := discardInput(c.stdin.(*os.File).Fd()); err != nil {
			return fmt.Errorf("cannot clear the terminal's input, so nothing was stored: %w", err)
		}
	}
	// The result comes before the question, so that a program can show the code and then answer.
	c.showCode(r)
	c.notice("you can lift the readers")
	same, err := c.confirm(ctx, fmt.Sprintf("Does %q show %s too?", r.Name, r.Code))
	if err != nil {
		return err
	}
	if !same {
		return errNotConfirmed
	}
	return nil
}

// pairOnce takes one touch, and never waits for another.
func pairOnce(ctx context.Context, e endpoint, self pki.Device, name string) (pairing.Result, error) {
	s, err := e.Establish(ctx, e.request)
	if err != nil {
		return pairing.Result{}, err
	}
	defer s.Close(ctx)
	r, err := pairing.Run(ctx, s.Session, self, name)
	if err != nil {
		return r, err
	}
	return r, s.AwaitEnd(ctx)
}

var errNotConfirmed = explain.As(explain.NotConfirmed, errors.New("the code was not confirmed, and the peer was not stored"))

// nobodyCanAnswer holds when standard input is the null device, as under a service manager.
func (c *console) nobodyCanAnswer() bool {
	f, ok := c.stdin.(*os.File)
	if !ok {
		return c.stdin == nil
	}
	info, err := f.Stat()
	if err != nil {
		return true
	}
	isDevice := info.Mode()&os.ModeCharDevice != 0
	return isDevice && !c.typing()
}

// confirm reads yes or no from standard input. A person is asked until the answer is one of them.
func (c *console) confirm(ctx context.Context, question string) (bool, error) {
	answers := bufio.NewScanner(c.stdin)
	for {
		c.write(false, strings.TrimSuffix(line("%s [y/n] ", question), "\n"))
		answer, err := interruptibly(ctx, func() (string, error) {
			if !answers.Scan() {
				return "", io.EOF
			}
			return strings.ToLower(strings.Trim(answers.Text(), " \t\r\ufeff")), nil
		})
		canAskAgain := err == nil && c.typing()
		if !canAskAgain {
			c.write(false, "\n") // no terminal has echoed one
		}
		yes := answer == "y" || answer == "yes"
		no := answer == "n" || answer == "no"
		if yes || no || !canAskAgain {
			return yes, ctx.Err()
		}
	}
}
