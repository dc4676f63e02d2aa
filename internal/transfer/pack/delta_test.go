package pack

import (
	"fmt"
	"strings"
	"testing"
)

// The cuts and sums are part of version 2 of the framing. Two ends that cut differently would still
// agree on every file, and only be slow.
func TestCutterCutsAsReleased(t *testing.T) {
	var sizes []int
	noError(t, new(Cutter).cut(strings.NewReader(seededData(4000)), MinScale, func(chunk []byte) error {
		sizes = append(sizes, len(chunk))
		return nil
	}))
	if got := fmt.Sprint(sizes); got != "[260 357 680 289 742 539 920 213]" {
		t.Errorf("the chunks have the sizes %s", got)
	}
	if got := fmt.Sprintf("%x", Salt{}.sum([]byte("hi"))); got != "a0d339436676" {
		t.Errorf("the sum is %s", got)
	}
	if !polynomial.Irreducible() {
		t.Error("the polynomial is reducible")
	}
}

func TestDeltaRebuildsAnEditedFile(t *testing.T) {
	before := seededData(50_000)
	after := before[30_000:] + "inserted" + before[:20_000]
	signature := Signature{Salt: Salt{1}, Scale: MinScale}
	file := OldFile{Data: strings.NewReader(before), Size: int64(len(before)), Salt: signature.Salt, MaxSums: MaxChunks}
	old, err := new(Cutter).CutOldCopy(t.Context(), file, signature.Scale, func(sum Sum) error {
		signature.Sums = append(signature.Sums, sum)
		return nil
	})
	noError(t, err)

	var rebuilt []byte
	sentAsData := 0
	sendData := func(data []byte) error {
		rebuilt = append(rebuilt, data...)
		sentAsData += len(data)
		return nil
	}
	sendCopy := func(run ChunkRun) error {
		for i := range run.Count {
			chunk, intact := old.Chunk(run.First + i)
			if !intact {
				t.Fatal("a chunk has changed")
			}
			rebuilt = append(rebuilt, chunk...)
		}
		return nil
	}
	noError(t, new(Cutter).Delta(t.Context(), strings.NewReader(after), signature, sendData, sendCopy))
	if string(rebuilt) != after {
		t.Error("the rebuilt file differs")
	}
	if sentAsData > len(after)/8 {
		t.Errorf("%d of %d bytes went as data", sentAsData, len(after))
	}
}
