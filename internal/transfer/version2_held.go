package transfer

import (
	"bytes"
	"slices"

	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/wire"
)

// The two ends of a new duplex find what the receiver holds already. The receiver asks, and the sender
// proves: an unknown peer must not learn the digest of a file whose name it has guessed.

const (
	// fanOut is into how many parts a question is split when its answer is not the expected one.
	fanOut = 16
	// maxAsks bounds, for each item, the receiver's records and the items in them. Splitting needs under 24.
	maxAsks = 32
	// maxQuestions fit their answers into one record.
	maxQuestions = maxRecord / checkSize
)

// A question asks the sender for one check over these prefixes.
type question = []item.Prefix

// verifyHeld takes one question if all candidates are good, however many they are.
func (v version2) verifyHeld(r *Receiver, candidates []item.Prefix) ([]item.Prefix, error) {
	if len(candidates) == 0 {
		return nil, nil
	}
	var good []item.Prefix
	pending := []question{candidates}
	for len(pending) > 0 {
		asked := pending[:min(len(pending), maxQuestions)]
		pending = pending[len(asked):]
		proofs, err := v.ask(r, asked)
		if err != nil {
			return nil, err
		}
		for i, q := range asked {
			if bytes.Equal(proofs[i], r.conn.id.check(q)) {
				good = append(good, q...)
			} else if len(q) > 1 {
				partSize := (len(q) + fanOut - 1) / fanOut
				pending = slices.AppendSeq(pending, slices.Chunk(q, partSize))
			}
		}
	}
	return good, nil
}

// ask returns the sender's proof for each question.
func (version2) ask(r *Receiver, questions []question) ([][]byte, error) {
	for _, q := range questions {
		if err := r.conn.write(recAsk, marshalRuns(r.list, q)); err != nil {
			return nil, err
		}
	}
	if err := r.conn.endTurn(recAsked, nil); err != nil {
		return nil, err
	}
	_, proofs, err := r.conn.read(recProved)
	if err != nil {
		return nil, err
	}
	if len(proofs) != len(questions)*checkSize {
		return nil, wire.Violation("its proofs do not fit the questions")
	}
	return slices.Collect(slices.Chunk(proofs, checkSize)), r.conn.takeTurn()
}

// tellHeld also names the files of which there is an older copy.
func (version2) tellHeld(r *Receiver, held []item.Prefix) error {
	if len(held) > 0 {
		if err := r.conn.write(recHave, marshalRuns(r.list, held)); err != nil {
			return err
		}
	}
	if old := r.chooseOldCopies(); len(old) > 0 {
		return r.conn.write(recOld, marshalRuns(r.list, old))
	}
	return nil
}

// awaitAccept answers the receiver's questions until it accepts.
func (v version2) awaitAccept(s *Sender) ([]byte, error) {
	var proofs []byte // not yet sent
	budget := maxAsks * len(s.items)
	for {
		if budget <= 0 || len(proofs) > maxRecord {
			return nil, wire.Violation("it asks too many questions")
		}
		kind, payload, err := s.readAnswer(recAsk, recAsked, recHave, recOld, recAccept)
		if err != nil || kind == recAccept {
			return payload, err
		}
		prefixes, err := parseRuns(s.list, payload)
		if err != nil {
			return nil, err
		}
		budget -= 1 + len(prefixes)
		if kind == recOld {
			for _, prefix := range prefixes {
				s.items[prefix.Index].hasOldCopy = true
			}
			continue
		}
		// This also readies each file's hash to go on from what is held.
		if err := v.fillDigests(s, prefixes); err != nil {
			return nil, err
		}
		switch kind {
		case recAsk:
			proofs = append(proofs, s.conn.id.check(prefixes)...)
		case recAsked:
			if err := s.conn.endTurn(recProved, proofs); err != nil {
				return nil, err
			}
			proofs = nil
		case recHave:
			for _, prefix := range prefixes {
				out := s.items[prefix.Index]
				out.held = prefix.Size
				out.heldWhole = prefix.Size == out.Size
			}
		}
	}
}

// fillDigests gives each prefix the digest of the sender's own bytes.
func (version2) fillDigests(s *Sender, prefixes []item.Prefix) error {
	for i, prefix := range prefixes {
		digest, err := s.prefixDigest(s.items[prefix.Index], prefix.Size)
		if err != nil {
			return err
		}
		prefixes[i].Digest = digest
	}
	return nil
}

// marshalRuns writes prefixes without their digests. A run is three numbers: how many items to pass
// over, how many are held, and how many bytes the last of those lacks.
func marshalRuns(list *item.List, prefixes []item.Prefix) []byte {
	var b []byte
	next := 0 // the first item after the last run
	for len(prefixes) > 0 {
		n := 1
		for n < len(prefixes) && inOneRun(list, prefixes[n-1], prefixes[n]) {
			n++
		}
		first, last := prefixes[0], prefixes[n-1]
		passedOver := first.Index - next
		length := last.Index + 1 - first.Index
		lacking := list.Items[last.Index].Size - last.Size
		b = wire.AppendNumbers(b, int64(passedOver), int64(length), lacking)
		next = last.Index + 1
		prefixes = prefixes[n:]
	}
	return b
}

// inOneRun reports whether a is a whole file, and only folders lie between it and b.
func inOneRun(list *item.List, a, b item.Prefix) bool {
	if a.Size != list.Items[a.Index].Size {
		return false
	}
	between := list.Items[a.Index+1 : b.Index]
	return !slices.ContainsFunc(between, func(it *Item) bool { return it.Kind == File })
}

func parseRuns(list *item.List, payload []byte) ([]item.Prefix, error) {
	items := list.Items
	f := wire.NewFields(payload)
	var prefixes []item.Prefix
	next := 0 // the first item after the last run
	for f.Len() > 0 {
		passedOver := int(f.Number(int64(len(items) - next)))
		first := next + passedOver
		length := int(f.Number(int64(len(items) - first)))
		next = first + length
		if length == 0 || items[next-1].Kind != File {
			return nil, errNotOffered
		}
		for i := first; i < next; i++ {
			if items[i].Kind == File {
				prefixes = append(prefixes, item.Prefix{Index: i, Size: items[i].Size})
			}
		}
		lacking := f.Number(items[next-1].Size)
		prefixes[len(prefixes)-1].Size -= lacking
	}
	return prefixes, f.End("what it claims to hold")
}
