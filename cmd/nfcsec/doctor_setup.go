package main

import (
	"cmp"
	"context"

	"nfcsec/internal/diag"
)

// setup checks what the user has configured.
func (d *doctor) setup(ctx context.Context) {
	if d.cfgErr != nil {
		d.fail("settings", d.cfgErr)
		return
	}
	d.pass("settings", cmp.Or(d.cfg.File, "no settings file; flags, variables and defaults apply"))
	d.onWarning = func(message string) { d.say(diag.Warn, "credentials", message, "") }
	d.warnOfStartVar()
	credentials := diag.Credentials{Loader: d.credentials(ctx), Role: d.cfg.Role, Report: d.show}
	credentials.Check(ctx)
}
