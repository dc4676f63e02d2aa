package main

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/config"
	"nfcsec/internal/pki"
	"nfcsec/internal/ttp"
)

const (
	serveExample = "  nfcsec ttp serve --cert ttp.pem --key ttp.key --ca ca/ca.pem --crl ca/crl.pem"
	checkExample = "  nfcsec ttp check --ttp 127.0.0.1 --ttp-cert ttp.pem alice.pem bob.pem"
)

func (a *app) ttpCommand() *cobra.Command {
	serve := &cobra.Command{
		Use:   "serve",
		Short: "Run the TTP, which checks certificates for devices",
		Long: `Runs the trusted third party of PID 03 until interrupted, and logs each verdict to standard
error. It reads the CAs and CRLs again when they change or on SIGHUP, and keeps the old ones
if the new are bad. Once a CRL has expired, every certificate under it is rejected. It
answers nothing while its own certificate is out of date or revoked. It signs for anyone who
asks, so it needs a key of its own, from "nfcsec keys issue --ttp", and refuses a CA's.`,
		Example:     serveExample + "\n  nfcsec ttp serve --config /etc/nfcsec/ttp.yaml --listen :5111 --json",
		Args:        cobra.NoArgs,
		Annotations: marked(ownsHangup),
		RunE:        func(cmd *cobra.Command, _ []string) error { return a.serveTTP(cmd.Context()) },
	}
	config.AddFlags(serve, "listen", "cert", "key", "passphrase-file", "ca", "crl")
	check := &cobra.Command{
		Use:     "check [CERTIFICATE...]",
		Short:   "Ask a TTP about certificates (default: --cert)",
		Long:    "Asks a TTP about certificates. As in a session, --crl counts too, against them and against the TTP.",
		Example: checkExample,
		RunE:    func(cmd *cobra.Command, paths []string) error { return a.checkTTP(cmd.Context(), paths) },
	}
	config.AddFlags(check, "ttp", "ttp-cert", "cert", "passphrase-file", "ca", "crl", "timeout", "trace")
	return group("ttp", "Run or query a trusted third party (TTP), which checks certificates", serveExample+"\n"+checkExample, serve, check)
}

func (a *app) serveTTP(ctx context.Context) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	if !a.cfg.HasCert() || len(a.cfg.CAs) == 0 {
		return usagef("a TTP needs --cert, --key and --ca")
	}
	id, err := a.credentials(ctx).Identity()
	if err != nil {
		return err
	}
	options := &slog.HandlerOptions{}
	if a.quiet {
		options.Level = slog.LevelWarn
	}
	log := slog.New(slog.NewTextHandler(a.stderr, options))
	if a.json {
		log = slog.New(slog.NewJSONHandler(a.stderr, options))
	}
	files := ttp.TrustFiles{CAs: a.cfg.CAs, CRLs: a.cfg.CRLs, Ask: a.passphrase(ctx), Reword: config.NameFlags}
	server, err := ttp.NewServer(id.Cert, id.Key, files, log)
	if err != nil {
		return err
	}
	address, err := net.ResolveUDPAddr("udp", a.cfg.Listen)
	if err != nil {
		return usagef("--listen %q: %v", a.cfg.Listen, err)
	}
	network := "udp"
	if address.IP.To4() != nil {
		network = "udp4" // or Go would take 0.0.0.0 to mean IPv6 too
	}
	conn, err := net.ListenUDP(network, address)
	if err != nil {
		return explain.As(explain.CannotListen, err)
	}
	defer conn.Close()
	if len(a.cfg.CRLs) == 0 {
		log.Warn("no --crl is set, so no certificate counts as revoked")
	}
	log.Info("listening", "address", conn.LocalAddr().String(), "subject", id.Cert.Subject.String())
	server.Serve(ctx, conn, hangups)
	log.Info("stopped")
	return nil
}

type ttpCheckReport struct {
	File    string `json:"file"`
	Subject string `json:"subject"`
	Valid   bool   `json:"valid"`
	TTP     string `json:"ttp"`
}

func (a *app) checkTTP(ctx context.Context, paths []string) error {
	if len(paths) == 0 && a.cfg.Cert != "" {
		paths = []string{a.cfg.Cert}
	}
	if len(paths) == 0 || len(a.cfg.TTPs) == 0 || a.cfg.TTPCert == "" {
		return usagef("this needs --ttp, --ttp-cert and a certificate to ask about")
	}
	verifier, err := a.credentials(ctx).Verifier()
	if err != nil {
		return err
	}
	certs := make([]*x509.Certificate, len(paths))
	for i, path := range paths {
		certs[i], err = pki.LoadCert(path, a.passphrase(ctx))
		if err != nil {
			return err
		}
	}
	tap, err := a.tap()
	if err != nil {
		return err
	}
	client := &ttp.Client{Addresses: a.cfg.TTPs, Wait: a.cfg.Timeout, Tap: tap}
	var anyRefused, rejectedByTTP bool
	for i, cert := range certs {
		refusal, err := client.Verify(ctx, verifier, cert)
		if err != nil {
			return err
		}
		verdict := "valid"
		if errors.Is(refusal, ttp.ErrRejected) {
			verdict = "rejected"
			rejectedByTTP = true
		} else if refusal != nil {
			verdict = "rejected by this end's own files: " + refusal.Error()
		}
		if refusal != nil {
			anyRefused = true
		}
		report := ttpCheckReport{File: paths[i], Subject: cert.Subject.String(), Valid: refusal == nil, TTP: client.Addresses[0]}
		result(a.console, report, row(fmt.Sprintf("%s: %q is %s", paths[i], cert.Subject, verdict)))
	}
	if rejectedByTTP {
		a.notice("a rejected certificate is expired, revoked, made for another purpose, outside its CA's name constraints, " +
			"or from a CA that the TTP does not know or has no current CRL for; its log says which")
	}
	if anyRefused {
		return statusError(explain.ExitSecurity)
	}
	return nil
}
