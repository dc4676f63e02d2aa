package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/text"
)

const maxKeyFile = 16 << 10

// smOptions say where secure messaging gets its keys.
type smOptions struct {
	mrzFile, secretFile, keysFile string
	mrzPrompt                     bool
	cipher, ssc                   string
}

func (o *smOptions) addMRZFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&o.mrzFile, "mrz-file", "", "a `file` with the document's machine-readable zone, or its number, date of birth and date of expiry")
	cmd.Flags().BoolVar(&o.mrzPrompt, "mrz-prompt", false, "ask for the document number, date of birth and date of expiry")
}

func (o *smOptions) addSecretFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&o.secretFile, "secret-file", "", "a `file` with a shared secret in hex, from which ICAO's KDF makes the keys")
	cmd.Flags().StringVar(&o.cipher, "cipher", "", "the `cipher`: 3des or aes; for keys from a secret, also aes192 or aes256")
}

func (o *smOptions) addChannelFlags(cmd *cobra.Command) {
	o.addSecretFlags(cmd)
	cmd.Flags().StringVar(&o.keysFile, "sm-keys", "", "a `file` with two lines of hex: the encryption key and the MAC key")
	cmd.Flags().StringVar(&o.ssc, "ssc", "", "the send sequence counter before the first message, in `hex` (default: zero)")
}

func (o *smOptions) hasMRZ() bool  { return o.mrzFile != "" || o.mrzPrompt }
func (o *smOptions) hasKeys() bool { return o.secretFile != "" || o.keysFile != "" }

// keySourceFlags are the flags that each name a source of keys. Not every command has them all.
var keySourceFlags = []string{"mrz-file", "mrz-prompt", "can-file", "can-prompt", "pin-file", "pin-prompt", "secret-file", "sm-keys"}

// check refuses flags that would be ignored, since the result would be commands in the clear.
func (o *smOptions) check(cmd *cobra.Command) error {
	var sources []string
	for _, name := range keySourceFlags {
		flag := cmd.Flags().Lookup(name)
		if flag == nil || !flag.Changed {
			continue
		}
		if flag.Value.String() == "" {
			return usagef("--%s is empty", name)
		}
		sources = append(sources, "--"+name)
	}
	if len(sources) > 1 {
		return usagef("give one source of keys, and not %s", strings.Join(sources, " and "))
	}
	if o.hasKeys() {
		if o.cipher == "" {
			return usagef("these keys need --cipher 3des or --cipher aes")
		}
		return nil
	}
	namesCipherOfBAC := o.hasMRZ() && strings.EqualFold(o.cipher, string(sm.TripleDES))
	cipherUnused := o.cipher != "" && !namesCipherOfBAC
	if o.ssc != "" || cipherUnused {
		return usagef("--cipher and --ssc go with --sm-keys or --secret-file; with an MRZ, a CAN or a PIN the card names the cipher")
	}
	return nil
}

func (a *app) readSecretText(path string) (string, error) {
	content, err := text.ReadFile(path, maxKeyFile)
	if err != nil {
		return "", usagef("%w", err)
	}
	a.warnIfExposed(path)
	return content, nil
}

func (a *app) mrz(ctx context.Context, o *smOptions) (sm.MRZ, error) {
	if o.mrzFile == "" {
		return a.askForMRZ(ctx)
	}
	content, err := a.readSecretText(o.mrzFile)
	if err != nil {
		return sm.MRZ{}, err
	}
	m, err := sm.ParseMRZ(content)
	if err != nil {
		return sm.MRZ{}, fmt.Errorf("%s: %w", o.mrzFile, err)
	}
	return m, nil
}

func (a *app) askForMRZ(ctx context.Context) (sm.MRZ, error) {
	var fields []string
	for _, prompt := range []string{"Document number", "Date of birth (YYMMDD)", "Date of expiry (YYMMDD)"} {
		answer, err := a.ask(ctx, prompt)
		if errors.Is(err, errNoTerminal) {
			return sm.MRZ{}, usagef("%w; give the MRZ with --mrz-file", err)
		}
		if err != nil {
			return sm.MRZ{}, err
		}
		fields = append(fields, answer)
	}
	return sm.NewMRZ(fields[0], fields[1], fields[2])
}

func (a *app) smKeys(o *smOptions) (keys sm.Keys, err error) {
	cipher, err := sm.ParseCipher(o.cipher)
	if err != nil {
		return keys, usagef("--cipher %q: %w", o.cipher, err)
	}
	path := cmp.Or(o.keysFile, o.secretFile)
	content, err := a.readSecretText(path)
	if err != nil {
		return keys, err
	}
	if o.keysFile != "" {
		keys, err = sm.ParseKeys(cipher, content)
	} else {
		keys, err = sm.ParseSecret(cipher, content)
	}
	if err != nil {
		return keys, usagef("%s: %w", path, err)
	}
	return keys, nil
}

func (a *app) smChannel(o *smOptions) (*sm.Channel, error) {
	keys, err := a.smKeys(o)
	if err != nil {
		return nil, err
	}
	ssc, err := text.Hex(o.ssc)
	if err != nil {
		return nil, usagef("--ssc: %w", err)
	}
	channel, err := sm.NewChannel(keys, ssc)
	if err != nil {
		return nil, usagef("--ssc: %w", err)
	}
	return channel, nil
}

func (a *app) smCommand() *cobra.Command {
	const (
		keys      = "  nfcsec sm keys --mrz-file passport.mrz"
		protect   = "  nfcsec sm protect --cipher 3des --sm-keys session.keys --ssc 887022120C06C226 00A4020C02011E"
		unprotect = "  nfcsec sm unprotect --cipher 3des --sm-keys session.keys --ssc 887022120C06C227 990290008E08FA855A5D4C50A8ED9000"
	)
	return group("sm", "Secure messaging offline, for reading a card's log", keys+"\n"+protect+"\n"+unprotect,
		a.smKeysCommand(keys),
		a.smMessageCommand("protect", "Protect a command APDU", protect, protectMessage),
		a.smMessageCommand("unprotect", "Verify and decrypt a response APDU, status word included", unprotect, unprotectMessage))
}

func (a *app) smKeysCommand(example string) *cobra.Command {
	o := new(smOptions)
	cmd := &cobra.Command{
		Use:     "keys",
		Short:   "Print the keys that an MRZ gives for Basic Access Control, or a shared secret for a channel",
		Example: example + "\n  nfcsec sm keys --secret-file secret.hex --cipher aes --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := o.check(cmd); err != nil {
				return err
			}
			return a.printSMKeys(cmd.Context(), o)
		},
	}
	o.addMRZFlags(cmd)
	o.addSecretFlags(cmd)
	return cmd
}

func (a *app) printSMKeys(ctx context.Context, o *smOptions) error {
	var keys sm.Keys
	var seed []byte
	var rows [][]string
	if o.hasKeys() {
		derived, err := a.smKeys(o)
		if err != nil {
			return err
		}
		keys = derived
	} else {
		m, err := a.mrz(ctx, o)
		if err != nil {
			return err
		}
		seed = m.Seed()
		keys = sm.Derive(sm.TripleDES, seed)
		rows = append(rows, row("Kseed", fmt.Sprintf("%X", seed)))
	}
	rows = append(rows, row("Kenc", fmt.Sprintf("%X", keys.Enc)), row("Kmac", fmt.Sprintf("%X", keys.MAC)))
	report := struct {
		Seed hexBytes `json:"k_seed,omitempty"`
		Enc  hexBytes `json:"k_enc"`
		MAC  hexBytes `json:"k_mac"`
	}{seed, keys.Enc, keys.MAC}
	result(a.console, report, rows...)
	return nil
}

func protectMessage(c *sm.Channel, b []byte) ([]byte, error) {
	command, err := apdu.ParseWritten(b, false)
	if err != nil {
		return nil, err
	}
	protected, err := c.Protect(command)
	if err != nil {
		return nil, err
	}
	return protected.Marshal(), nil
}

func isProtectedCommand(b []byte) bool {
	command, err := apdu.ParseCommand(b)
	return err == nil && command.IsProtected()
}

func unprotectMessage(c *sm.Channel, b []byte) ([]byte, error) {
	response, err := apdu.ParseResponse(b)
	if err != nil {
		return nil, fmt.Errorf("%w: it has no status word", sm.ErrMalformed)
	}
	plain, err := c.Unprotect(response)
	if err != nil && isProtectedCommand(b) {
		return nil, explain.As(explain.NotAResponse, err)
	}
	if err != nil {
		return nil, err
	}
	return plain.Marshal(), nil
}

func (a *app) smMessageCommand(name, short, example string, convert func(*sm.Channel, []byte) ([]byte, error)) *cobra.Command {
	o := new(smOptions)
	cmd := &cobra.Command{
		Use:     name + " HEX",
		Short:   short,
		Long:    short + ".\n--ssc is the counter before this message; each command and each response adds 1.",
		Example: example,
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			message, err := text.Hex(strings.Join(args, " "))
			switch {
			case err != nil:
				return usagef("the APDU is %w", err)
			case !o.hasKeys():
				return usagef("this needs --sm-keys or --secret-file, and --cipher")
			}
			if err := o.check(cmd); err != nil {
				return err
			}
			channel, err := a.smChannel(o)
			if err != nil {
				return err
			}
			defer channel.Close()
			converted, err := convert(channel, message)
			if err != nil {
				return err
			}
			result(a.console, struct {
				APDU hexBytes `json:"apdu"`
				SSC  hexBytes `json:"ssc"`
			}{converted, channel.SSC()}, row(fmt.Sprintf("%X", converted)))
			return nil
		},
	}
	o.addChannelFlags(cmd)
	return cmd
}
