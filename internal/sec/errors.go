package sec

import (
	"errors"
	"fmt"

	"nfcsec/internal/pdu"
	"nfcsec/internal/text"
)

var (
	// ErrTerminated means that the peer sent TMN, which is not authenticated.
	ErrTerminated = errors.New("the peer ended the session")
	// ErrClosed means that this end has ended the session.
	ErrClosed = errors.New("the session is closed")
	// ErrExhausted means that the last sequence number has been used.
	ErrExhausted = errors.New("the channel has used its last sequence number")
	// ErrNoTTP means that a Sender which needs the TTP has none to ask.
	ErrNoTTP = errors.New("the TTP is needed but not available")
)

// Check names a test that the peer's PDUs must pass.
type Check string

const (
	CheckFormat      Check = "malformed"
	CheckOrder       Check = "order"
	CheckPID         Check = "pid"
	CheckService     Check = "service"
	CheckPoint       Check = "point"
	CheckTag         Check = "tag"
	CheckStartVar    Check = "startvar"
	CheckSequence    Check = "sequence"
	CheckNonce       Check = "nonce"
	CheckPSK         Check = "psk"
	CheckSignature   Check = "signature"
	CheckCertificate Check = "certificate"
	CheckPolicy      Check = "ttp_policy"
	CheckTTPAnswer   Check = "ttp_answer"
	CheckTTPVerdict  Check = "ttp_verdict"
)

// A CheckError reports a failed check. The peer was sent ERROR, and the keys are gone.
type CheckError struct {
	Check Check
	Err   error
}

func (e *CheckError) Error() string { return e.Err.Error() }
func (e *CheckError) Unwrap() error { return e.Err }

// Failed reports whether err is the failure of that check.
func Failed(err error, check Check) bool {
	e, ok := errors.AsType[*CheckError](err)
	return ok && e.Check == check
}

// Refused reports whether a check failed at either end.
func Refused(err error) bool {
	_, here := errors.AsType[*CheckError](err)
	_, there := errors.AsType[*PeerError](err)
	return here || there
}

func (c Check) errorf(format string, args ...any) error {
	return &CheckError{Check: c, Err: fmt.Errorf(format, args...)}
}

// publicText is what the peer is told. It names a mismatch of settings, and never tells one
// cryptographic check from another. Released versions match these texts, so they must not change.
func (c Check) publicText() string {
	switch c {
	case CheckPID:
		return "PID not accepted"
	case CheckService:
		return "service not accepted"
	case CheckPolicy:
		return "TTP policy conflict"
	}
	return "check failed"
}

// A StartVarError is an ENC whose tag verifies only with the other mode of making GCM nonces.
// It is the cause in a failed CheckStartVar.
type StartVarError struct {
	SN   int
	Mode string // the peer's: "fixed" or "sequence"
}

func (e *StartVarError) Error() string {
	return fmt.Sprintf("the tag of the ENC with SN %d does not verify, but would under StartVar mode %s", e.SN, e.Mode)
}

// Unwrap returns the failed check of the tag.
func (e *StartVarError) Unwrap() error { return badDataTag(e.SN) }

func badDataTag(sn int) error {
	return CheckTag.errorf("the tag of the ENC with SN %d does not verify", sn)
}

// A PeerError is an ERROR from the peer, which is not authenticated.
type PeerError struct {
	Text  string  // as sent, and so untrusted
	PID   pdu.PID // zero before one was agreed
	After pdu.Msg // the last PDU that this end sent, once there is a PID
}

// maxPeerText is how many bytes of the peer's text a message shows.
const maxPeerText = 200

func (e *PeerError) Error() string {
	what := "the session"
	if e.PID != 0 {
		what = fmt.Sprintf("%v of %v", e.After, e.PID)
	}
	shown := e.Text[:min(len(e.Text), maxPeerText)]
	return fmt.Sprintf(`the peer refused %s: "%s"`, what, text.Escape(shown))
}
