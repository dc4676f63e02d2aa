package main

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/big"
	"slices"
	"sync"
	"testing"

	"nfcsec/internal/link"
	"nfcsec/internal/pki"
	"nfcsec/internal/pki/pairing"
	"nfcsec/internal/sec"
)

// These two belong to pairing.txt.
const (
	releasedFingerprint = "71a29a2ef8c211304085fca5beb4297f"
	releasedCode        = "837231"
)

var releasedNames = map[link.Role]string{link.Initiator: "alice", link.Target: "bob"}

// An offer has a fresh nonce and signature, so ours cannot be compared with the recording. It is put
// to the release's checks instead, which the recording itself must pass first.
func TestReleasedPairingIsStillSpoken(t *testing.T) {
	fingerprint, _ := hex.DecodeString(releasedFingerprint)
	for _, role := range []link.Role{link.Initiator, link.Target} {
		t.Run(string(role), func(t *testing.T) {
			withReleased(t, secondRelease, func(t *testing.T, here, there *machine) {
				recording := readRecording(t, "pairing.txt")
				if code := verifyPairing(t, fingerprint, recording); code != releasedCode {
					t.Fatalf("the recording gives the code %s", code)
				}
				self, err := pki.NewDevice()
				if err != nil {
					t.Fatal(err)
				}

				var result pairing.Result
				var ourEnd sync.WaitGroup
				ourEnd.Go(func() {
					here.withChannel(role, nil, func(s *sec.Session) {
						copy(s.Fingerprint[:], fingerprint) // which the recorded signatures cover
						result, err = pairing.Run(t.Context(), s, self, releasedNames[role])
					})
				})
				exchanged := there.replayPairing(recording, role.Peer())
				ourEnd.Wait()
				if err != nil {
					t.Fatal(err)
				}

				if code := verifyPairing(t, fingerprint, exchanged); result.Code != code {
					t.Errorf("this end shows %s, and the released one %s", result.Code, code)
				}
				stored, err := pki.Store{Dir: releasedNames[role]}.Load()
				if err != nil {
					t.Fatal(err)
				}
				want := stored.Peers[0]
				if result.Peer.Name != want.Name || !bytes.Equal(result.Peer.Fingerprint(), want.Fingerprint()) {
					t.Errorf("paired with %+v, where the release stored %+v", result.Peer, want)
				}
			})
		})
	}
}

// replayPairing plays one end of a recording, and returns the messages of both ends.
func (m *machine) replayPairing(recording []recordedMessage, role link.Role) []recordedMessage {
	exchanged := slices.Clone(recording)
	m.withChannel(role, nil, func(s *sec.Session) {
		for i, message := range recording {
			var err error
			if message.from == role {
				err = s.Send(m.t.Context(), message.data)
			} else {
				exchanged[i].data, err = s.Receive(m.t.Context())
			}
			if err != nil {
				m.t.Errorf("message %d: %v", i+1, err)
				return
			}
		}
	})
	return exchanged
}

// verifyPairing checks the four messages of a pairing as the release does, and returns their code.
func verifyPairing(t *testing.T, fingerprint []byte, messages []recordedMessage) string {
	t.Helper()
	first, answer, revealed, last := messages[0].data, messages[1].data, messages[2].data, messages[3].data
	const hello = "pair\x01"
	commitment := pairingDigest("nfcsec pairing commitment", fingerprint, revealed)
	if string(first) != hello+string(commitment) {
		t.Errorf("the Initiator's first message is not a commitment to its offer: %x", first)
	}
	targetOffer, isHello := bytes.CutPrefix(answer, []byte(hello))
	if !isHello || string(last) != "ok" {
		t.Errorf("the Target said %x, and then %q", answer, last)
	}
	verifyOffer(t, link.Initiator, fingerprint, revealed)
	verifyOffer(t, link.Target, fingerprint, targetOffer)
	sum := pairingDigest("nfcsec pairing code", fingerprint, first, answer, revealed)
	return fmt.Sprintf("%06d", binary.BigEndian.Uint64(sum)%1_000_000)
}

func verifyOffer(t *testing.T, from link.Role, fingerprint, offer []byte) {
	t.Helper()
	fields := bytes.NewBuffer(offer)
	nonce := fields.Next(16)
	point := fields.Next(65)
	r := new(big.Int).SetBytes(fields.Next(32))
	s := new(big.Int).SetBytes(fields.Next(32))
	name := fields.Bytes()
	key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point)
	if err != nil {
		t.Fatalf("the %s's key: %v", from, err)
	}
	signed := sha256.Sum256(slices.Concat([]byte("nfcsec pairing "+from), fingerprint, nonce, point, name))
	if !ecdsa.Verify(key, signed[:], r, s) || string(name) != releasedNames[from] {
		t.Errorf("the %s's offer has a wrong signature or name: %x", from, offer)
	}
}

func pairingDigest(label string, parts ...[]byte) []byte {
	all := []byte(label)
	for _, part := range parts {
		all = binary.BigEndian.AppendUint32(all, uint32(len(part)))
		all = append(all, part...)
	}
	sum := sha256.Sum256(all)
	return sum[:]
}
