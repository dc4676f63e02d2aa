package config

import (
	"strings"

	"github.com/spf13/cobra"
)

// flagValue keeps a flag's text, which Load then treats like a variable's or the file's.
type flagValue struct {
	setting *setting
	texts   []string
}

func (v *flagValue) Set(text string) error {
	if !v.setting.shape.repeats() {
		v.texts = nil
	}
	v.texts = append(v.texts, text)
	return nil
}

func (v *flagValue) String() string { return strings.Join(v.texts, ",") }

func (v *flagValue) Type() string {
	if v.setting.shape == toggle {
		return "bool"
	}
	return "string"
}

// AddFlags gives a command the flags of these settings. The root command's go to all commands.
func AddFlags(cmd *cobra.Command, keys ...string) {
	for _, key := range keys {
		s := lookup(key)
		flags := cmd.Flags()
		if cmd.HasSubCommands() {
			flags = cmd.PersistentFlags()
		}
		flag := flags.VarPF(&flagValue{setting: s}, s.key, s.short, s.usage)
		if s.shape == toggle {
			flag.NoOptDefVal = "true"
			continue
		}
		flag.DefValue = s.fallback
		if s.choices != nil {
			_ = cmd.RegisterFlagCompletionFunc(key, cobra.FixedCompletions(s.choices, cobra.ShellCompDirectiveNoFileComp))
		}
	}
}

// AddGlobalFlags gives the root command the flags that every command has.
func AddGlobalFlags(root *cobra.Command) {
	AddFlags(root, "json", "verbose", "quiet")
	root.PersistentFlags().String("config", "", "the settings `file`, YAML or TOML (default: nfcsec/config.yaml in the user's configuration folder)")
	root.PersistentFlags().String("profile", "", "the `name` of a profile in the settings file")
}
