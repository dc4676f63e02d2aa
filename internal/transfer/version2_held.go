package transfer

import (
	"bytes"
	"slices"
)

// How the two ends of a new line find what the receiver holds already. The receiver asks, and the
// sender proves: an unknown peer must not learn the digest of a file whose name it has guessed.

const (
	// fanOut is into how many parts a question is split when its answer is not the expected one.
	fanOut = 16
	// maxAsks bounds, for each item, the receiver's records and the items in them. Splitting needs under 24.
	maxAsks = 32
	// maxQuestions fit their answers into one record.
	maxQuestions = maxRecord / checkSize
)

// confirm returns those holdings that really are the start of what the sender has. If all are, that
// takes one question, however many they are.
func (r *Receiver) confirm(held []holding) (good []holding, err error) {
	for open := [][]holding{held}; len(open) > 0 && len(held) > 0; {
		questions := open[:min(len(open), maxQuestions)]
		open = open[len(questions):]
		proofs, err := r.ask(questions)
		if err != nil {
			return nil, err
		}
		for i, q := range questions {
			if bytes.Equal(proofs[i], r.w.id.check(q)) {
				good = append(good, q...)
			} else if len(q) > 1 {
				open = slices.AppendSeq(open, slices.Chunk(q, (len(q)+fanOut-1)/fanOut))
			}
		}
	}
	return good, nil
}

func (r *Receiver) ask(questions [][]holding) ([][]byte, error) {
	for _, q := range questions {
		if err := r.w.write(recAsk, r.list.marshalHoldings(q)); err != nil {
			return nil, err
		}
	}
	if err := r.w.pass(recAsked, nil); err != nil {
		return nil, err
	}
	_, proofs, err := r.w.read(recProved)
	if err == nil && len(proofs) != len(questions)*checkSize {
		err = violation("its proofs do not fit the questions")
	}
	return slices.Collect(slices.Chunk(proofs, checkSize)), err
}

// awaitAccept answers the receiver's questions, notes what it holds, and returns the flags of its accept.
func (s *Sender) awaitAccept() ([]byte, error) {
	if s.w.version == 1 {
		return s.awaitAccept1()
	}
	var proofs []byte
	for budget := maxAsks * len(s.parcels); budget > 0 && len(proofs) <= maxRecord; {
		kind, payload, err := s.answer(recAsk, recAsked, recHave, recOld, recAccept)
		if err != nil || kind == recAccept {
			return payload, err
		}
		held, err := s.list.parseHoldings(payload)
		budget -= 1 + len(held)
		for i := 0; i < len(held) && err == nil; i++ {
			switch p := s.parcels[held[i].index]; kind {
			case recOld:
				p.old = true
			case recHave:
				p.held, p.whole = held[i].size, held[i].size == p.Size
				fallthrough
			default:
				held[i].digest, err = s.digestOfStart(p, held[i].size)
			}
		}
		switch {
		case err == nil && kind == recAsk:
			proofs = append(proofs, s.w.id.check(held)...)
		case err == nil && kind == recAsked:
			err, proofs = s.w.pass(recProved, proofs), nil
		}
		if err != nil {
			return nil, err
		}
	}
	return nil, violation("it asks too many questions")
}

// digestOfStart reads the start of a file once, and keeps the hash to go on with.
func (s *Sender) digestOfStart(p *parcel, size int64) (_ Digest, err error) {
	switch {
	case size == p.Size:
		return p.Digest, nil
	case p.hash == nil:
		if p.hash, _, err = p.hashStart(s.w.ctx, size); err != nil {
			return Digest{}, err
		}
		p.hashed = size
	case size != p.hashed:
		return Digest{}, violation("it holds a file in two lengths")
	}
	return digestOf(p.hash), nil
}
