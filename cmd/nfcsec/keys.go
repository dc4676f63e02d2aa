package main

import (
	"cmp"
	"context"
	"crypto/x509"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"nfcsec/internal/config"
	"nfcsec/internal/pki"
	"nfcsec/internal/safefile"
)

const (
	defaultCADir = "ca"
	crlDays      = 365
)

func (a *app) keysCommand() *cobra.Command {
	return group("keys", "Make and inspect credentials", `  nfcsec keys psk team.psk
  nfcsec keys ca
  nfcsec keys issue alice bob
  nfcsec keys revoke bob`,
		a.keysPSKCommand(), a.keysCACommand(), a.keysIssueCommand(), a.keysRevokeCommand(), a.keysShowCommand())
}

func (a *app) keysPSKCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "psk [FILE]",
		Short:   "Make a pre-shared key for PID 04 (default: nfcsec.psk)",
		Example: "  nfcsec keys psk team.psk",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			path := "nfcsec.psk"
			if len(args) > 0 {
				path = args[0]
			}
			if err := checkNew(path); err != nil {
				return err
			}
			if err := safefile.Create(path, pki.NewPSK(), 0o600); err != nil {
				return err
			}
			result(a.console, madeReport{PSK: path}, row("wrote "+path))
			a.notice("copy it to the other end over a channel that you trust, and pass --psk-file %s on both", quoted(path))
			return nil
		},
	}
}

// madeReport names the files that a command wrote.
type madeReport struct {
	PSK      string    `json:"psk,omitempty"`
	Name     string    `json:"name,omitempty"`
	Cert     string    `json:"cert,omitempty"`
	Key      string    `json:"key,omitempty"`
	CRL      string    `json:"crl,omitempty"`
	Serial   string    `json:"serial,omitempty"`
	NotAfter time.Time `json:"not_after,omitzero"`
}

func made(cert *x509.Certificate, certPath, keyPath string) madeReport {
	return madeReport{Name: cert.Subject.CommonName, Cert: certPath, Key: keyPath, Serial: cert.SerialNumber.Text(16), NotAfter: cert.NotAfter}
}

func checkDays(days int) error {
	if days < 1 || days > 36500 {
		return usagef("--days must be from 1 to 36500")
	}
	return nil
}

func (a *app) keysCACommand() *cobra.Command {
	var dir, name string
	var days int
	cmd := &cobra.Command{
		Use:   "ca",
		Short: "Make a certificate authority for PID 03",
		Long: `Makes a folder with a CA's certificate (ca.pem), its key (ca.key) and an empty revocation
list (crl.pem). Devices need ca.pem and crl.pem, and never the key.`,
		Example: "  nfcsec keys ca\n  nfcsec keys ca --dir plant-ca --name 'Plant 7'",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			if err := checkDays(days); err != nil {
				return err
			}
			if err := pki.CheckPlainName(name); err != nil {
				return err
			}
			now := time.Now()
			ca, err := pki.CreateCA(dir, pki.NewRequest(name, now, days), now, now.AddDate(0, 0, crlDays))
			if err != nil {
				return err
			}
			r := made(ca.Cert, ca.Path(pki.CAFile), ca.KeyPath())
			r.CRL = ca.Path(pki.CRLFile)
			result(a.console, r, row(fmt.Sprintf("wrote %s, %s and %s", r.Cert, r.Key, r.CRL)))
			a.notice("next, for each device: nfcsec keys issue --dir %s NAME", quoted(dir))
			return nil
		},
	}
	cmd.Flags().StringVar(&dir, "dir", defaultCADir, "the CA's `folder`")
	cmd.Flags().StringVar(&name, "name", "nfcsec CA", "the CA's `name`")
	cmd.Flags().IntVar(&days, "days", 3650, "how many `days` its certificate lasts")
	return cmd
}

type issueOptions struct {
	dir, out string
	days     int
	ttp      bool
}

func (a *app) keysIssueCommand() *cobra.Command {
	var o issueOptions
	cmd := &cobra.Command{
		Use:   "issue {NAME | NAME.csr}...",
		Short: "Issue certificates to devices, or to a TTP",
		Long: `Writes a certificate NAME.pem and its key NAME.key for each name. For a certificate request it
writes only NAME.pem, with the request's key and common name, so the key never leaves its device.`,
		Example: "  nfcsec keys issue alice bob\n  nfcsec keys issue carol.csr\n  nfcsec keys issue --ttp ttp",
		Args:    cobra.MinimumNArgs(1),
		RunE:    func(cmd *cobra.Command, names []string) error { return a.issue(cmd.Context(), o, names) },
	}
	cmd.Flags().StringVar(&o.dir, "dir", defaultCADir, "the CA's `folder`")
	cmd.Flags().StringVar(&o.out, "out", ".", "the `folder` for the new files")
	cmd.Flags().IntVar(&o.days, "days", 730, "how many `days` they last")
	cmd.Flags().BoolVar(&o.ttp, "ttp", false, "issue for a trusted third party, and not for a device")
	config.AddFlags(cmd, "passphrase-file")
	return cmd
}

func (a *app) issue(ctx context.Context, o issueOptions, names []string) error {
	if err := checkDays(o.days); err != nil {
		return err
	}
	ca, err := a.credentials(ctx).OpenCA(o.dir)
	if err != nil {
		return err
	}
	request := pki.NewRequest("", time.Now(), o.days)
	request.TTP = o.ttp
	all, err := ca.IssueAll(names, request, o.out)
	if err != nil {
		return err
	}
	for _, one := range all {
		r := made(one.Cert, one.CertPath, one.KeyPath)
		wrote := fmt.Sprintf("%s and %s", r.Cert, r.Key)
		if r.Key == "" {
			wrote = fmt.Sprintf("%s for %q", r.Cert, r.Name)
		}
		result(a.console, r, row(fmt.Sprintf("wrote %s, valid until %s", wrote, r.NotAfter.Format(time.DateOnly))))
		for _, warning := range one.Warnings {
			a.warn("%s", warning)
		}
	}
	command := ""
	if o.ttp {
		command = "nfcsec ttp serve "
	}
	a.notice("use with: %s--cert %s --key %s --ca %s --crl %s", command,
		quoted(all[0].CertPath), quoted(cmp.Or(all[0].KeyPath, "KEY")), quoted(ca.Path(pki.CAFile)), quoted(ca.Path(pki.CRLFile)))
	return nil
}

func (a *app) keysRevokeCommand() *cobra.Command {
	var dir string
	var days int
	var renew bool
	cmd := &cobra.Command{
		Use:   "revoke {NAME | SERIAL | FILE}...",
		Short: "Revoke certificates, and write the CA's new CRL",
		Long: `Adds certificates to the CA's crl.pem. A name revokes every certificate issued under it so
far. A TTP or a listener that reads that file uses the new list at once; other devices need a copy.`,
		Example: "  nfcsec keys revoke bob\n  nfcsec keys revoke --renew    # renew the list, and revoke nothing",
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 && !renew {
				return usagef("name what to revoke, or pass --renew")
			}
			if err := checkDays(days); err != nil {
				return err
			}
			return a.revoke(cmd.Context(), dir, days, args)
		},
	}
	cmd.Flags().StringVar(&dir, "dir", defaultCADir, "the CA's `folder`")
	cmd.Flags().IntVar(&days, "days", crlDays, "how many `days` the new CRL lasts")
	cmd.Flags().BoolVar(&renew, "renew", false, "write a new CRL even with nothing to add")
	config.AddFlags(cmd, "passphrase-file")
	return cmd
}

func (a *app) revoke(ctx context.Context, dir string, days int, what []string) error {
	ca, err := a.credentials(ctx).OpenCA(dir)
	if err != nil {
		return err
	}
	now := time.Now().UTC().Truncate(time.Second)
	report := struct {
		CRL        string    `json:"crl"`
		Revoked    []string  `json:"revoked"`
		Listed     int       `json:"listed"`
		NextUpdate time.Time `json:"next_update"`
	}{CRL: ca.Path(pki.CRLFile), Revoked: []string{}, NextUpdate: now.AddDate(0, 0, days)}
	certs, err := ca.Find(what...)
	if err != nil {
		return err
	}
	var rows [][]string
	for _, cert := range certs {
		report.Revoked = append(report.Revoked, cert.SerialNumber.Text(16))
		rows = append(rows, row(fmt.Sprintf("revoked %q, serial %s", cert.Subject, cert.SerialNumber.Text(16))))
	}
	report.Listed, err = ca.Revoke(certs, now, report.NextUpdate)
	if err != nil {
		return err
	}
	rows = append(rows, row(fmt.Sprintf("wrote %s, valid until %s", report.CRL, report.NextUpdate.Format(time.DateOnly))))
	result(a.console, report, rows...)
	return nil
}
