package main

import (
	"errors"
	"io/fs"
	"os/exec"
	"strings"

	"github.com/spf13/cobra"

	"nfcsec/internal/command"
	"nfcsec/internal/text"
)

// onlyCommandArgs is the Args of a command that takes nothing but "-- COMMAND [ARG...]".
func onlyCommandArgs(cmd *cobra.Command, args []string) error {
	dash := cmd.ArgsLenAtDash()
	if len(args) == 0 || dash == 0 {
		return nil
	}
	return usagef(`unexpected argument %q; a command to run goes after "--"`, args[0])
}

// findCommand returns the program named after "--", or nil if there is none. Call it before a reader
// is opened, so that a mistake costs no touch.
func findCommand(cmd *cobra.Command, args []string) (*command.Command, error) {
	dash := cmd.ArgsLenAtDash()
	if dash < 0 || dash == len(args) {
		return nil, nil
	}
	argv := args[dash:]
	found, err := command.Find(argv)
	notFound := errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist)
	switch {
	case err == nil:
		return found, nil
	case strings.HasPrefix(argv[0], "-"):
		return nil, usagef(`%v; nfcsec's own flags go before "--"`, err)
	case notFound && strings.ContainsAny(argv[0], " |;&<>"):
		return nil, usagef(`%v; no shell reads the command, so give each word by itself, or use: -- sh -c '...' sh`, err)
	}
	return nil, usagef("%v", err)
}

// commandPeer is what a command is told about this session's peer.
func (r sessionReport) commandPeer() command.Peer {
	name := r.peerName
	if text.Escape(name) != name { // it holds a NUL or a line break, and once escaped it could pass for another name
		name = ""
	}
	return command.Peer{Authenticated: r.Authenticated, Name: name, Fingerprint: r.Fingerprint.String()}
}

// commandOptions tell a command about the peer, and give it this run's environment and standard error.
func (a *app) commandOptions(r sessionReport) command.Options {
	return command.Options{Peer: r.commandPeer(), Environ: a.environ, Stderr: a.stderr}
}
