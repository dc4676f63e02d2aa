package transfer

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"nfcsec/internal/link"
	"nfcsec/internal/transfer/pack"
)

// cost returns the bytes that it takes to send a folder d to a receiver that has these older files.
func cost(t *testing.T, files, older tree, receiverVersion byte) int {
	b := newBothEnds(t, files)
	older.write(t, b.out)
	b.identity = "alice"
	b.to.Overwrite = true
	b.versions[1] = receiverVersion
	b.mustSend(b.sender("d"))
	b.wantFolder(readTree(b.in))
	return b.senderBytes + b.receiverBytes
}

func TestDeltaIsNeverMuchDearerThanNone(t *testing.T) {
	zeros := string(make([]byte, 3<<20))
	var counting strings.Builder
	for i := range 3000 {
		fmt.Fprintf(&counting, "%d: the same reading as a moment ago, and nothing else to tell\n", i)
	}
	copies, unrelated := tree{}, tree{}
	for i := range 30 {
		copies[fmt.Sprint("d/", i)] = randomData(20_000)
		unrelated[fmt.Sprint("d/", i)] = randomData(20_001 + i)
	}
	for name, tc := range map[string]struct{ files, older tree }{
		"padding after other code":      {tree{"d/f": randomData(20_000) + zeros}, tree{"d/f": randomData(20_001) + zeros}},
		"zeros over noise":              {tree{"d/f": zeros}, tree{"d/f": randomData(3 << 20)}},
		"a dull log over noise":         {tree{"d/f": counting.String()}, tree{"d/f": randomData(200_000)}},
		"noise over noise":              {tree{"d/f": randomData(5000)}, tree{"d/f": randomData(5001)}},
		"copies of one file over noise": {copies, unrelated},
	} {
		afresh := cost(t, tc.files, nil, newestVersion)
		for _, version := range []byte{2, 3} {
			if replacing := cost(t, tc.files, tc.older, version); replacing > afresh+afresh/10 {
				t.Errorf("%s in version %d: %d bytes, and %d with no older copy", name, version, replacing, afresh)
			}
		}
	}
}

func TestDeltaOfAPaddedImageSendsOnlyTheChanges(t *testing.T) {
	code, zeros := randomData(40_000), string(make([]byte, 3<<20))
	patched := code[:9000] + "hello" + code[9005:]
	if got := cost(t, tree{"d/f": patched + zeros}, tree{"d/f": code + zeros}, newestVersion); got > len(code)/4 {
		t.Errorf("it took %d bytes", got)
	}
}

func TestDeltaTakesSumsUpToTheLimit(t *testing.T) {
	const limit = 131_072
	sums := func(count int) []byte {
		return dataENC(record2(recSums, append([]byte{pack.MinScale}, make([]byte, count*pack.SumSize)...)...))
	}
	for beyond, want := range []error{nil, errBadSums} {
		turns := [][]byte{[]byte("nfcsec\x02r\x00"), dataENC(record2(recOld, 0, 1, 0), record2(recAccept, 1))}
		turns = append(turns, slices.Repeat([][]byte{sums(sumsInRecord)}, limit/sumsInRecord)...)
		turns = append(turns, sums(beyond), dataENC(record2(recReceipt)))
		s := newBothEnds(t, tree{"f": randomData(10_000)}).sender("f")
		err := s.Run(t.Context(), Peer{Channel: &scriptedPeer{turns: turns}, Role: link.Initiator})
		if !errors.Is(err, want) {
			t.Errorf("with %d sums: %v", limit+beyond, err)
		}
	}
}

func TestDeltaWantIsWithinTheLimit(t *testing.T) {
	for count, valid := range map[int]bool{0: false, 1: true, 131_072: true, 131_073: false} {
		if _, err := parseWant(version3{}, marshalWant(version3{}, count)); (err == nil) != valid {
			t.Errorf("a want for %d sums: %v", count, err)
		}
	}
}
