package explain

import (
	"errors"
	"slices"
	"strings"

	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
	"nfcsec/internal/transfer"
)

// A matcher reports whether a row applies to an error.
type matcher func(error, Context) bool

func anything(error, Context) bool { return true }

// is matches an error that wraps any of the targets.
func is(targets ...error) matcher {
	return func(err error, _ Context) bool {
		return slices.ContainsFunc(targets, func(target error) bool { return errors.Is(err, target) })
	}
}

// unlessRefused is like is, but does not match if a check failed at either end. A failed check
// must keep ExitSecurity, whatever else went wrong with it.
func unlessRefused(targets ...error) matcher {
	return func(err error, c Context) bool { return is(targets...)(err, c) && !sec.Refused(err) }
}

// hasType matches an error that wraps one of type E.
func hasType[E error](err error, _ Context) bool {
	_, ok := errors.AsType[E](err)
	return ok
}

func when(test func(error) bool) matcher {
	return func(err error, _ Context) bool { return test(err) }
}

func both(first, second matcher) matcher {
	return func(err error, c Context) bool { return first(err, c) && second(err, c) }
}

// marked matches an error that a command has passed to As.
func marked(kind Kind) matcher {
	return func(err error, _ Context) bool {
		e, ok := errors.AsType[*markedError](err)
		return ok && e.kind == kind
	}
}

// failed matches the failure of a check at this end.
func failed(check sec.Check) matcher {
	return func(err error, _ Context) bool { return sec.Failed(err, check) }
}

// peerSaid matches an ERROR from the peer whose text begins with prefix.
func peerSaid(prefix string) matcher {
	return func(err error, _ Context) bool {
		e, ok := errors.AsType[*sec.PeerError](err)
		return ok && strings.HasPrefix(e.Text, prefix)
	}
}

// An ERROR never tells one cryptographic check from another, so these two guess from how far the
// handshake got.

func peerRefusedPSK(err error, _ Context) bool {
	e, ok := errors.AsType[*sec.PeerError](err)
	return ok && e.PID == pdu.PID4 && e.After == pdu.ActRes
}

func peerRefusedCertificate(err error, _ Context) bool {
	e, ok := errors.AsType[*sec.PeerError](err)
	return ok && e.PID == pdu.PID3 && e.After != pdu.Enc
}

// receiverRefused matches the receiver's refusal of a transfer for that reason.
func receiverRefused(reason transfer.Reason) matcher {
	return func(err error, _ Context) bool {
		e, ok := errors.AsType[*transfer.RefusedError](err)
		return ok && e.Reason == reason
	}
}

func inPairCommand(_ error, c Context) bool { return c.Command == "nfcsec pair" }

// pairingRefused matches a handshake of "nfcsec pair" that the peer refused, or that this end
// refused because the peer runs another command.
func pairingRefused(err error, c Context) bool {
	byPeer := hasType[*sec.PeerError](err, c)
	byThisEnd := sec.Failed(err, sec.CheckPID) || sec.Failed(err, sec.CheckService)
	return inPairCommand(err, c) && (byPeer || byThisEnd)
}

// pairedHandshakeRefused matches a handshake between paired devices that the peer refused, or that
// this end refused for the peer's choice of credential.
func pairedHandshakeRefused(err error, c Context) bool {
	if !c.Paired {
		return false
	}
	if sec.Failed(err, sec.CheckPID) || sec.Failed(err, sec.CheckPolicy) {
		return true
	}
	e, ok := errors.AsType[*sec.PeerError](err)
	if !ok {
		return false
	}
	inHandshake := e.After != pdu.Enc
	aboutService := strings.HasPrefix(e.Text, "service")
	return inHandshake && !aboutService
}

func not(m matcher) matcher {
	return func(err error, c Context) bool { return !m(err, c) }
}

func inStreamCommand(_ error, c Context) bool {
	return c.Command == "nfcsec connect" || c.Command == "nfcsec listen"
}

func either(first, second matcher) matcher {
	return func(err error, c Context) bool { return first(err, c) || second(err, c) }
}
