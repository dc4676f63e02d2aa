package aesmac

import (
	"encoding/hex"
	"testing"
)

// check also cuts the message in two at every place.
func check(t *testing.T, m *MAC, msg []byte, want string) {
	t.Helper()
	for cut := range len(msg) + 1 {
		if got := m.Sum(msg[:cut], nil, msg[cut:]); hex.EncodeToString(got[:]) != want {
			t.Fatalf("%d bytes cut at %d: got %x, want %s", len(msg), cut, got, want)
		}
	}
}

func TestCMACAgainstRFC4493(t *testing.T) {
	key, _ := hex.DecodeString("2b7e151628aed2a6abf7158809cf4f3c")
	msg, _ := hex.DecodeString("6bc1bee22e409f96e93d7e117393172aae2d8a571e03ac9c9eb76fac45af8e51" +
		"30c81c46a35ce411e5fbc1191a0a52eff69f2445df4f9b17ad2b417be66c3710")
	for n, want := range map[int]string{
		0:  "bb1d6929e95937287fa37d129b756746",
		16: "070a16b46b4d4144f79bdd9dd04a287c",
		40: "dfa66747de9ae63030ca32611497c827",
		64: "51f0bebf7e3b9d92fc49741779363cfe",
	} {
		check(t, CMAC(AES128([16]byte(key))), msg[:n], want)
	}
}

func TestXCBCAgainstRFC3566(t *testing.T) {
	counting := make([]byte, 34)
	for i := range counting {
		counting[i] = byte(i)
	}
	m := XCBC(AES128([16]byte(counting)))
	for n, want := range map[int]string{
		0:  "75f0251d528ac01c4573dfd584d79f29",
		3:  "5b376580ae2f19afe7219ceef172756f",
		16: "d2a246fa349b68a79998a4394ff7a263",
		20: "47f51b4564966215b8985c63055ed308",
		32: "f54f0ec8d2b9f3d36807734bd5283fd4",
		34: "becbb3bccdb518a30677d5481fb6b4d8",
	} {
		check(t, m, counting[:n], want)
	}
	check(t, m, make([]byte, 1000), "f0dafee895db30253761103b5d84528f")
}
