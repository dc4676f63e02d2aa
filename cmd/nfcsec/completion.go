package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

func (a *app) completionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "completion {bash | zsh | fish | powershell}",
		Short: "Write a completion script for a shell",
		Example: `  source <(nfcsec completion bash)
  nfcsec completion fish > ~/.config/fish/completions/nfcsec.fish`,
		ValidArgs:   []string{"bash", "zsh", "fish", "powershell"},
		Args:        cobra.MatchAll(cobra.ExactArgs(1), cobra.OnlyValidArgs),
		Annotations: marked(anySettings),
		RunE: func(cmd *cobra.Command, args []string) error {
			root := cmd.Root()
			switch args[0] {
			case "bash":
				return root.GenBashCompletionV2(a.stdout, true)
			case "zsh":
				return root.GenZshCompletion(a.stdout)
			case "fish":
				return root.GenFishCompletion(a.stdout, true)
			default:
				return root.GenPowerShellCompletionWithDesc(a.stdout)
			}
		},
	}
}

// manCommand is for packagers.
func manCommand() *cobra.Command {
	return &cobra.Command{
		Use:         "man FOLDER",
		Short:       "Write the manual pages into a folder",
		Example:     "  nfcsec man .",
		Hidden:      true,
		Args:        cobra.ExactArgs(1),
		Annotations: marked(anySettings),
		RunE: func(cmd *cobra.Command, args []string) error {
			header := &doc.GenManHeader{Section: "1", Source: "nfcsec", Manual: "nfcsec manual"}
			return doc.GenManTree(cmd.Root(), header, args[0])
		},
	}
}
