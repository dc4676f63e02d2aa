package explain

// A Kind is a failure that only a command can recognise, as it depends on what the command was doing.
// Each has a row in the table, which says what it means.
type Kind int

const (
	Usage Kind = iota
	NotATrace
	CannotListen
	NotConfirmed
	Resumable
	NotResumable
	PeerDidNotReturn
	NothingWorks
	NoCard
	OutputExists
	MalformedAPDU
	UnexpectedStatus
	NeedsExtendedAPDUs
	NotAResponse

	kindCount
)

// As marks err as a failure of that kind, and keeps its message. If an error is marked twice, the
// outer mark counts.
func As(kind Kind, err error) error { return &markedError{kind: kind, err: err} }

type markedError struct {
	kind Kind
	err  error
}

func (e *markedError) Error() string { return e.err.Error() }
func (e *markedError) Unwrap() error { return e.err }
