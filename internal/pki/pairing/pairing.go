// Package pairing lets two devices learn each other's name and key in an unauthenticated channel,
// and gives each a code of six digits. If people find the two codes equal, nobody was in between.
//
// So short a code is safe only because neither end can choose its offer once it has seen the
// other's: the Initiator commits to its own first, and reveals it last.
package pairing

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
)

const (
	magic     = "pair"
	version   = 1
	nonceSize = 16
	keySize   = 65 // an uncompressed point on P-256
	accepted  = "ok"
)

var (
	// ErrOtherCommand means that the peer's first message is not one of pairing.
	ErrOtherCommand = errors.New("the other end is not pairing")
	// ErrProtocol means that the peer, or someone in between, broke the rules.
	ErrProtocol = errors.New("the other end broke the rules of pairing")
)

// Result is what the user must confirm before the peer is stored.
type Result struct {
	Peer pki.Peer
	Code string
}

// channel is the part of a sec.Session that carries the messages.
type channel interface {
	Send(ctx context.Context, data []byte) error
	Receive(ctx context.Context) ([]byte, error)
}

// Run pairs a device under a name, in a new SCH session of PID 02. A caller must not run it again
// unless its user asks: each run is one more guess at the code for a device in the middle.
func Run(ctx context.Context, s *sec.Session, self pki.Device, name string) (Result, error) {
	x := &exchange{channel: s, role: s.Role, fingerprint: s.Fingerprint[:], self: self}
	r, err := x.run(ctx, name)
	if err != nil {
		s.Abort(ctx, "pairing refused")
	}
	return r, err
}

type exchange struct {
	channel
	role        link.Role
	fingerprint []byte
	self        pki.Device
	// transcript is the messages that the code covers, which have both offers and the versions.
	transcript [][]byte
}

func (x *exchange) run(ctx context.Context, name string) (Result, error) {
	offer, err := x.newOffer(name)
	if err != nil {
		return Result{}, err
	}
	steps := x.asInitiator
	if x.role == link.Target {
		steps = x.asTarget
	}
	peer, err := steps(ctx, offer)
	if err != nil {
		return Result{}, err
	}
	return Result{Peer: peer, Code: code(x.fingerprint, x.transcript)}, nil
}

func (x *exchange) asInitiator(ctx context.Context, offer []byte) (peer pki.Peer, err error) {
	answer, err := x.roundTrip(ctx, hello(commitment(x.fingerprint, offer)))
	if err != nil {
		return peer, err
	}
	chosen, theirs, err := parseHello(answer)
	if err != nil {
		return peer, err
	}
	if chosen != version {
		return peer, fmt.Errorf("%w: the peer chose version %d, which was not offered", ErrProtocol, chosen)
	}
	peer, err = x.admit(theirs)
	if err != nil {
		return peer, err
	}
	x.transcript = append(x.transcript, offer)
	if err := x.Send(ctx, offer); err != nil {
		return peer, err
	}
	last, err := x.Receive(ctx)
	if err != nil {
		return peer, err
	}
	if string(last) != accepted {
		return peer, fmt.Errorf("%w: the peer's last message is malformed", ErrProtocol)
	}
	return peer, nil
}

func (x *exchange) asTarget(ctx context.Context, offer []byte) (peer pki.Peer, err error) {
	first, err := x.receiveRecorded(ctx)
	if err != nil {
		return peer, err
	}
	highest, committed, err := parseHello(first)
	if err != nil {
		return peer, err
	}
	tooShort := len(committed) < sha256.Size
	tooLong := len(committed) > sha256.Size && highest == version // a later version may add to it
	if tooShort || tooLong {
		return peer, fmt.Errorf("%w: the peer's commitment is malformed", ErrProtocol)
	}
	theirs, err := x.roundTrip(ctx, hello(offer))
	if err != nil {
		return peer, err
	}
	if !bytes.HasPrefix(committed, commitment(x.fingerprint, theirs)) {
		return peer, fmt.Errorf("%w: the peer's offer is not the one that it committed to", ErrProtocol)
	}
	peer, err = x.admit(theirs)
	if err != nil {
		return peer, err
	}
	return peer, x.Send(ctx, []byte(accepted))
}

// roundTrip sends a message and returns the answer, and has the code cover both.
func (x *exchange) roundTrip(ctx context.Context, message []byte) ([]byte, error) {
	x.transcript = append(x.transcript, message)
	if err := x.Send(ctx, message); err != nil {
		return nil, err
	}
	return x.receiveRecorded(ctx)
}

func (x *exchange) receiveRecorded(ctx context.Context) ([]byte, error) {
	message, err := x.Receive(ctx)
	x.transcript = append(x.transcript, message)
	return message, err
}

func hello(body []byte) []byte { return slices.Concat([]byte(magic), []byte{version}, body) }

func parseHello(message []byte) (theirVersion byte, body []byte, err error) {
	rest, ok := bytes.CutPrefix(message, []byte(magic))
	if !ok || len(rest) == 0 || rest[0] == 0 {
		return 0, nil, ErrOtherCommand
	}
	return rest[0], rest[1:], nil
}

// signed is what an offer's signature covers. It shows that the peer holds the key, so that nobody
// can have another device's sessions listed under a name of their own choosing.
func (x *exchange) signed(by link.Role, nonce, key, name []byte) []byte {
	return slices.Concat([]byte("nfcsec pairing "+by), x.fingerprint, nonce, key, name)
}

func (x *exchange) newOffer(name string) ([]byte, error) {
	nonce := make([]byte, nonceSize)
	rand.Read(nonce)
	key, _ := x.self.Key.PublicKey.Bytes() // P-256 always encodes
	sig, err := sec.Sign(x.self.Key, x.signed(x.role, nonce, key, []byte(name)))
	return slices.Concat(nonce, key, sig, []byte(name)), err
}

// admit reads the peer's offer. A conflict is found now, so that the other end does not store this one in vain.
func (x *exchange) admit(offer []byte) (peer pki.Peer, err error) {
	var nonce, point, sig []byte
	rest := cryptobyte.String(offer)
	if !rest.ReadBytes(&nonce, nonceSize) || !rest.ReadBytes(&point, keySize) || !rest.ReadBytes(&sig, pdu.SigSize) {
		return peer, fmt.Errorf("%w: the peer's offer is cut off", ErrProtocol)
	}
	name := []byte(rest)
	signed := x.signed(x.role.Peer(), nonce, point, name)
	key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point)
	if err != nil || !sec.Verify(&x509.Certificate{PublicKey: key}, sig, signed) {
		return peer, fmt.Errorf("%w: the peer did not prove that it holds its key", ErrProtocol)
	}
	peer, err = pki.NewPeer(string(name), key)
	if err != nil {
		return peer, fmt.Errorf("%w: the peer calls itself %+.64q, which cannot be a name", ErrProtocol, name)
	}
	return peer, x.self.Admit(peer)
}

func commitment(fingerprint, offer []byte) []byte {
	return digest("nfcsec pairing commitment", fingerprint, offer)
}

func code(fingerprint []byte, transcript [][]byte) string {
	sum := digest("nfcsec pairing code", append([][]byte{fingerprint}, transcript...)...)
	return fmt.Sprintf("%06d", binary.BigEndian.Uint64(sum)%1_000_000)
}

// digest puts its length before each part, so that no two lists of parts hash alike.
func digest(label string, parts ...[]byte) []byte {
	all := []byte(label)
	for _, part := range parts {
		all = binary.BigEndian.AppendUint32(all, uint32(len(part)))
		all = append(all, part...)
	}
	sum := sha256.Sum256(all)
	return sum[:]
}
