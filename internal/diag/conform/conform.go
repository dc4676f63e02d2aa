// Package conform tests another implementation of NFC-SEC, one fault at a time. It is this
// project's own suite, and not ECMA-415.
//
// Package sec runs this end correctly. Faults are injected between it and the link.
package conform

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/session"
)

// Basis says how sure it is that a case is right.
type Basis string

const (
	Text   Basis = "text"                // it stands in parts 2 to 5
	Part1  Basis = "part 1, unverified"  // it belongs to part 1, which was not at hand
	Choice Basis = "nfcsec's own choice" // the standards leave it open
)

type Outcome string

const (
	Pass Outcome = "pass"
	Fail Outcome = "fail"
	Skip Outcome = "skip"
)

// Case is one test. Its name is stable: GROUP/PID-SERVICE/WHAT.
type Case struct {
	Name, Group    string
	Clause         string
	Basis          Basis
	Sent, Expected string

	lr  int // the link's LR, if the case needs one
	run func(*trial) Verdict
}

// Verdict is how a case went. Seen may quote the peer.
type Verdict struct {
	Outcome Outcome
	Seen    string
}

type Result struct {
	Case
	Verdict
	Took time.Duration
}

// Subject is one PID and service of the peer.
type Subject struct {
	PID     pdu.PID
	Service pdu.Service
}

func (s Subject) String() string { return fmt.Sprintf("pid%d-%v", s.PID, s.Service) }

// ErrNothingAccepted means that no good session came about, so there was nothing to test.
var ErrNothingAccepted = errors.New("the peer completed no handshake")

// Suite runs cases against the peer of an endpoint. As Initiator it tests a Recipient, and as Target
// a Sender.
type Suite struct {
	Endpoint *session.Endpoint
	Request  session.Request
	// Subjects are tried in turn. A Sender is tested only on the one that it asks for.
	Subjects []Subject
	// Required PIDs fail if the peer refuses them. Others are skipped.
	Required []pdu.PID
	// Credentials are the PIDs of this end's credentials. Whichever cases are selected, a Recipient
	// fails unless it proves each.
	Credentials []pdu.PID
	// CredentialsUnused is called if a Sender asks for none of them. It may have them all the same.
	CredentialsUnused func(asked pdu.PID)
	Selected          func(name string) bool
	Report            func(Result)

	policies map[Subject][]string
}

// Run fails only if the suite cannot go on; each case's own outcome goes to Report.
func (s *Suite) Run(ctx context.Context) error {
	role := s.Endpoint.Settings().Role
	subjects, err := s.subjectsToTest(ctx, role)
	if err != nil {
		return err
	}
	required := slices.Concat(s.Required, s.Credentials)
	testedAny := false
	accepted := map[pdu.PID]bool{}
	for i, subject := range subjects {
		cases := Cases(subject, role)
		first, err := s.runCase(ctx, subject, cases[0])
		if err != nil {
			return err
		}
		if first.Outcome != Pass {
			lastChance := !slices.ContainsFunc(subjects[i+1:], func(later Subject) bool { return later.PID == subject.PID })
			stillRequired := slices.Contains(required, subject.PID) && !accepted[subject.PID]
			if first.Outcome == Skip && lastChance && stillRequired {
				first.Outcome = Fail
			}
			s.Report(first)
			continue
		}
		accepted[subject.PID] = true
		testedAny = testedAny || s.selects(subject, role)
		if s.Selected(first.Name) {
			s.Report(first)
		}
		for _, c := range cases[1:] {
			if !s.Selected(c.Name) {
				continue
			}
			result, err := s.runCase(ctx, subject, c)
			if err != nil {
				return err
			}
			s.Report(result)
		}
	}
	if !testedAny {
		return ErrNothingAccepted
	}
	return nil
}

// selects reports whether any case of a subject is selected.
func (s *Suite) selects(subject Subject, role link.Role) bool {
	return slices.ContainsFunc(Cases(subject, role), func(c Case) bool { return s.Selected(c.Name) })
}

// subjectsToTest returns the subjects whose good handshake is to be tried.
func (s *Suite) subjectsToTest(ctx context.Context, role link.Role) ([]Subject, error) {
	subjects := slices.DeleteFunc(slices.Clone(s.Subjects), func(subject Subject) bool { return !s.selects(subject, role) })
	if role != link.Target {
		return append(subjects, s.unselectedCredentials(subjects)...), nil
	}
	asked, err := s.askedSubject(ctx)
	if err != nil {
		return nil, err
	}
	if !slices.Contains(subjects, asked) {
		return nil, fmt.Errorf("%w: it asks for %v, which is not selected or lacks credentials here", ErrNothingAccepted, asked)
	}
	if len(s.Credentials) > 0 && !slices.Contains(s.Credentials, asked.PID) {
		s.CredentialsUnused(asked.PID)
	}
	return []Subject{asked}, nil
}

// unselectedCredentials returns the subjects of each credential that none of the selected ones would use.
func (s *Suite) unselectedCredentials(selected []Subject) (subjects []Subject) {
	for _, subject := range s.Subjects {
		used := slices.ContainsFunc(selected, func(other Subject) bool { return other.PID == subject.PID })
		if !used && slices.Contains(s.Credentials, subject.PID) {
			subjects = append(subjects, subject)
		}
	}
	return subjects
}

// askedSubject learns what a Sender asks for.
func (s *Suite) askedSubject(ctx context.Context) (Subject, error) {
	var asked Subject
	result, err := s.runCase(ctx, asked, Case{run: func(t *trial) Verdict {
		p, seen := t.next(answerTimeout)
		if p == nil || p.Msg != pdu.ActReq {
			return Verdict{Fail, seen}
		}
		asked = Subject{p.PID, p.Service}
		t.Subject = asked
		return Verdict{Pass, seen}
	}})
	if err == nil && result.Outcome != Pass {
		err = fmt.Errorf("%w: where ACT_REQ was due it sent %s", ErrNothingAccepted, result.Seen)
	}
	return asked, err
}

func (s *Suite) runCase(ctx context.Context, subject Subject, c Case) (Result, error) {
	t := &trial{ctx: ctx, suite: s, Subject: subject, lr: c.lr}
	start := time.Now()
	var verdict Verdict
	t.connect()
	if t.err == nil {
		verdict = c.run(t)
		t.finish()
	}
	return Result{Case: c, Verdict: verdict, Took: time.Since(start)}, cmp.Or(t.err, ctx.Err())
}
