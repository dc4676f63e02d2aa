package main

import (
	"cmp"
	"errors"
	"syscall"

	"nfcsec/internal/transfer"
)

var transferErrors = []knownError{
	{transfer.ErrSource, diagnosis{exitUsage, "source", "check the path and its permissions; rename it if its name is at fault, or send less at once if a limit is"}},
	{transfer.ErrSameSide, diagnosis{exitOther, "same_side", `run "nfcsec send" on one end and "nfcsec recv" on the other`}},
	{transfer.ErrExists, diagnosis{exitOther, "exists", "move it away, or receive into another folder with --out; --overwrite lets a file replace a file"}},
	{transfer.ErrTooLarge, diagnosis{exitOther, "too_large", "raise --max-size if you expect that much"}},
	{syscall.EPIPE, diagnosis{exitOther, "store", "the program that reads standard output ended before the data did"}},
	{transfer.ErrStore, diagnosis{exitOther, "store", "check the space and permissions there; the same two commands then resume a file"}},
	{transfer.ErrUnfit, diagnosis{exitOther, "store", "nothing was stored; have the peer rename it, or receive onto another disk with --out"}},
	{transfer.ErrMissing, diagnosis{exitOther, "missing", "what could be read is stored; the sender's own message says what happened to the rest"}},
	{transfer.ErrChanged, diagnosis{exitOther, "changed", "send it again once nothing writes to it"}},
	{transfer.ErrName, diagnosis{exitSecurity, "unsafe_name", "nothing was stored; have the peer rename it"}},
	{transfer.ErrDigest, diagnosis{exitSecurity, "digest", "it was discarded; send it again"}},
	{transfer.ErrFraming, diagnosis{exitSecurity, "framing", "check that both ends run a current nfcsec"}},
	{transfer.ErrOtherPeer, diagnosis{exitSecurity, "other_peer", "run the command again if you do want this peer"}},
}

// diagnoseTransfer is for the errors that carry details. For any other it returns zero.
func diagnoseTransfer(err error) diagnosis {
	if e, ok := errors.AsType[*transfer.RefusedError](err); ok {
		return diagnosis{exitSecurity, "peer_refused", cmp.Or(map[transfer.Reason]string{
			transfer.NameTaken: "rename it, or have the receiver pass --overwrite or another --out",
			transfer.OverLimit: "send less, or have the receiver raise --max-size",
			transfer.BadName:   "rename it",
		}[e.Reason], "the receiver's own message says more")}
	}
	return diagnosis{}
}
