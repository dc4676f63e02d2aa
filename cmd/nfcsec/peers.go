package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"nfcsec/internal/config"
	"nfcsec/internal/pki"
)

func (a *app) peersCommand() *cobra.Command {
	forget := &cobra.Command{
		Use:               "forget NAME...",
		Short:             "Stop trusting paired devices",
		Long:              "Removes paired devices. A listener that is running refuses them from its next handshake on.",
		Example:           "  nfcsec peers forget door-7",
		Args:              cobra.MinimumNArgs(1),
		ValidArgsFunction: a.completePeers,
		RunE:              func(cmd *cobra.Command, names []string) error { return a.forget(cmd.Context(), names) },
	}
	cmd := group("peers", "List the paired devices, or forget one", "  nfcsec peers\n  nfcsec peers forget door-7", forget)
	// Unlike other groups, this one does something by itself.
	unknown := cmd.RunE
	cmd.Annotations = nil
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			return unknown(cmd, args)
		}
		return a.listPeers()
	}
	config.AddFlags(cmd, "peers-dir")
	return cmd
}

func (a *app) store() pki.Store { return pki.Store{Dir: a.cfg.PeersDir} }

type peerReport struct {
	Name  string    `json:"name"`
	Key   hexBytes  `json:"key"`
	Since time.Time `json:"since,omitzero"`
}

func describePeer(p pki.Peer) peerReport { return peerReport{p.Name, p.Fingerprint(), p.Since} }

func (a *app) listPeers() error {
	self, err := a.store().Load()
	if err != nil {
		return config.NameFlags(err)
	}
	var rows [][]string
	for _, peer := range self.Peers {
		r := describePeer(peer)
		rows = append(rows, row(r.Name, r.Since.UTC().Format(time.DateOnly), r.Key.String()))
		if a.json {
			printJSON(a.console, r)
		}
	}
	if rows == nil {
		a.notice(`no device is paired; run "nfcsec pair" on this one and another`)
		return nil
	}
	if !a.json {
		a.table(append([][]string{row("NAME", "SINCE", "KEY")}, rows...))
	}
	a.warnIfExposed(a.store().Path())
	a.notice("this device's own key, as its peers list it, is %x", self.Self().Fingerprint())
	return nil
}

func (a *app) forget(ctx context.Context, names []string) error {
	gone, err := a.store().Forget(ctx, names...)
	if err != nil {
		return config.NameFlags(err)
	}
	for _, peer := range gone {
		result(a.console, describePeer(peer), row(fmt.Sprintf("forgot %q", peer.Name)))
	}
	return nil
}

// completePeers reads the settings itself, as those of a.cfg lack the flags of the line being completed.
func (a *app) completePeers(cmd *cobra.Command, given []string, start string) (names []string, _ cobra.ShellCompDirective) {
	cfg, _ := config.Load(cmd, a.environ)
	self, _ := pki.Store{Dir: cfg.PeersDir}.Load()
	for _, peer := range self.Peers {
		if strings.HasPrefix(peer.Name, start) && !slices.Contains(given, peer.Name) {
			names = append(names, peer.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
