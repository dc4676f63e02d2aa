package conform

import (
	"fmt"
	"slices"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
)

// results offers a Recipient answers that the TTP really signed, to other questions.
func (b *builder) results() {
	if b.role != link.Initiator {
		return
	}
	for _, c := range []struct {
		what, sent string
		edit       func(question *pdu.Fields)
	}{
		{"replayed", "the TTP's answer for other nonces", func(q *pdu.Fields) { q[pdu.NA], q[pdu.NB] = q[pdu.NB], q[pdu.NA] }},
		{"other-certificate", "the TTP's answer for another certificate", func(q *pdu.Fields) {
			q[pdu.CertA] = pdu.NewCert(pdu.CertA, q.Cert(pdu.CertB))
		}},
		{"negative", "the TTP's negative answer for a damaged certificate", func(q *pdu.Fields) {
			q[pdu.CertA] = slices.Clone(q[pdu.CertA])
			q[pdu.CertA][len(q[pdu.CertA])-1] ^= 1
		}},
	} {
		b.add("res", c.what, Case{Clause: "ECMA-410 9.2.4.1.3.1, 10.1.4", Basis: Text, Sent: "VFY_REQ with " + c.sent, Expected: refusal,
			run: change(pdu.VfyReq, pdu.ResA, func(t *trial, f *pdu.Fields) {
				question := t.seen
				c.edit(&question)
				answer, err := t.suite.Request.Sec.Certs.TTP.Ask(t.ctx, &question)
				if err != nil {
					t.err = err
					return
				}
				f[pdu.ResA] = answer[pdu.ResA]
				f[pdu.ResB] = answer[pdu.ResB]
				f[pdu.SigTTP] = answer[pdu.SigTTP]
			})})
	}
}

// table1 has, for each policy of a Recipient, its answers to a Sender's require, never and any.
var table1 = map[pdu.Policy][]string{
	pdu.Require: {"require", refusal, "require"},
	pdu.Never:   {refusal, "never", "never"},
	pdu.Any:     {"require", "never", "require"},
}

func (b *builder) policies() {
	first := b.own()[0]
	for _, value := range []pdu.Policy{pdu.Require, pdu.Never, pdu.Any} {
		c := Case{Clause: "ECMA-410 8.3.2", Basis: Text, Sent: fmt.Sprintf("%v with the TTP field %d (%v)", first, value, value)}
		if b.role == link.Target {
			c.Expected = "VFY_REQ if table 1 allows it, and else ERROR"
			c.run = func(t *trial) Verdict { return t.decidePolicy(value) }
		} else {
			c.Expected = "the answer that table 1 gives for the peer's policy"
			c.run = func(t *trial) Verdict { return t.offerPolicy(value) }
		}
		b.add("policy", value.String(), c)
	}
	b.add("policy", "reserved", Case{Clause: "ECMA-410 8.3.1", Basis: Text, Sent: fmt.Sprintf("%v with the TTP field 3", first), Expected: refusal,
		run: change(first, pdu.TTP, func(t *trial, f *pdu.Fields) {
			f[pdu.TTP][0] = 3
			t.signAgain(f)
		})})
}

// offerPolicy cannot know the Recipient's policy. It asks with all three values, and takes the
// policy that the first two answers point to.
func (t *trial) offerPolicy(value pdu.Policy) Verdict {
	if t.suite.policies == nil {
		t.suite.policies = map[Subject][]string{}
	}
	answers := t.suite.policies[t.Subject]
	for len(answers) < 3 {
		if len(answers) > 0 {
			t.finish()
			t.connect()
			if t.err != nil {
				return Verdict{}
			}
		}
		p, v := t.reach(pdu.ActReq)
		if v != nil {
			return *v
		}
		_ = t.send(t.edited(p, func(f *pdu.Fields) { f[pdu.TTP][0] = byte(len(answers)) }))
		res, answer := t.next(answerTimeout)
		if res != nil && res.Msg == pdu.Error {
			answer = refusal
		} else if res != nil && res.Msg == pdu.ActRes && len(res.Payload) > 0 {
			answer = pdu.Policy(res.Payload[0]).String()
		}
		answers = append(answers, answer)
	}
	t.suite.policies[t.Subject] = answers
	for policy, want := range table1 {
		if slices.Equal(answers[:2], want[:2]) {
			return passIf(answers[value] == want[value], fmt.Sprintf("%s, from a peer whose policy is %v", answers[value], policy))
		}
	}
	return Verdict{Fail, fmt.Sprintf("%q for require, never and any, which fits no policy", answers)}
}

func (t *trial) decidePolicy(result pdu.Policy) Verdict {
	p, v := t.reach(pdu.ActRes)
	if v != nil {
		return *v
	}
	asked := pdu.Policy(t.seen[pdu.TTP][0])
	_ = t.send(t.edited(p, func(f *pdu.Fields) {
		f[pdu.TTP][0] = byte(result)
		t.signAgain(f)
	}))
	want := pdu.Error
	allowed := asked == pdu.Any || asked == result
	if result != pdu.Any && allowed {
		want = pdu.VfyReq
	}
	answer, seen := t.next(answerTimeout + sec.TTPWait)
	return passIf(answer != nil && answer.Msg == want, fmt.Sprintf("%s, from a peer whose policy is %v", seen, asked))
}
