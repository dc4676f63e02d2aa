package main

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"nfcsec/internal/config"
)

func (a *app) configCommand() *cobra.Command {
	const example = "  nfcsec config show\n  NFCSEC_TIMEOUT=5s nfcsec config show --profile field --json"
	show := &cobra.Command{
		Use:     "show",
		Short:   "Show each setting, where it comes from, and whom this end admits",
		Example: example,
		Args:    cobra.NoArgs,
		Run:     func(cmd *cobra.Command, _ []string) { a.showConfig(cmd.Context()) },
	}
	isGlobal := func(key string) bool { return key == "json" || key == "verbose" || key == "quiet" }
	config.AddFlags(show, slices.DeleteFunc(config.Keys(), isGlobal)...)
	return group("config", "Inspect the settings", example, show)
}

func (a *app) showConfig(ctx context.Context) {
	credentials := a.credentials(ctx)
	sessionPIDs := a.pidsIn(a.cfg.Role)
	_ = credentials.CheckIntent(sessionPIDs) // this gives its warnings, and the sentence has its error
	admits := credentials.Admits(sessionPIDs)

	type setting struct {
		Value  string        `json:"value"`
		Source config.Source `json:"source"`
		Where  string        `json:"where,omitempty"`
	}
	report := struct {
		File     string             `json:"file"`
		Profile  string             `json:"profile"`
		Settings map[string]setting `json:"settings"`
		Admits   string             `json:"admits"`
	}{a.cfg.File, a.cfg.Profile, map[string]setting{}, admits}
	var pids []string
	for _, pid := range a.pids() {
		pids = append(pids, strconv.Itoa(int(pid)))
	}
	// These defaults depend on the machine or on other settings.
	derived := map[string]string{
		"ttp-policy": a.cfg.TTPPolicy.String(),
		"peers-dir":  a.cfg.PeersDir,
		"pid":        strings.Join(pids, ","),
	}
	var rows [][]string
	for _, v := range a.cfg.Values {
		given := strings.Join(v.Texts, ",")
		s := setting{Value: cmp.Or(given, derived[v.Key]), Source: v.Source, Where: v.Where}
		report.Settings[v.Key] = s
		rows = append(rows, row(v.Key, cmp.Or(s.Value, "-"), strings.TrimSpace(string(s.Source)+" "+s.Where)))
	}
	rows = append(rows, row(""), row(admits))
	result(a.console, report, rows...)
}
