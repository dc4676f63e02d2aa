package main

import (
	"context"

	"github.com/spf13/cobra"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
)

func (a *app) connectCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "connect",
		Short: "Join standard input and output to a peer that runs listen",
		Long: `Opens a two-way stream to "nfcsec listen", as netcat does. Standard input goes to the peer, and
the peer's bytes go to standard output. It ends when both directions have ended.

With a credential, the stream pauses when the readers are moved apart, and resumes at the next
touch within --timeout. A stream that was cut is exit 4. If the peer's command failed, it is exit 1.`,
		Example: `  echo status | nfcsec connect --paired
  ssh -o ProxyCommand='nfcsec connect -q --peer door-7' root@door-7`,
		Args: cobra.NoArgs,
		// ssh ends its ProxyCommand that way at every logout.
		Annotations: marked(quietHangup),
		RunE:        func(cmd *cobra.Command, _ []string) error { return a.connect(cmd.Context()) },
	}
	addSessionFlags(cmd, "role")
	return cmd
}

func (a *app) connect(ctx context.Context) error {
	a.takeStdout()
	e, err := a.peerEndpoint(ctx, link.Initiator, pdu.SCH, "listen")
	if err != nil {
		return err
	}
	return a.runOneStream(ctx, e, a.newStdioJoiner(ctx).join)
}
