package pki

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/gofrs/flock"
	"golang.org/x/text/secure/precis"

	"nfcsec/internal/safefile"
	"nfcsec/internal/text"
)

const (
	peersFile    = "paired.json"
	peersVersion = 1
	maxPeersFile = 1 << 20
	lockWait     = 10 * time.Second
)

var (
	// ErrNotPaired means that a certificate's key is not that of a paired device.
	ErrNotPaired = errors.New("not paired")
	// ErrWrongPeer means that it is the key of another paired device than the one asked for.
	ErrWrongPeer = errors.New("another paired device")
	// ErrNoSuchPeer means that the user named a device that is not paired.
	ErrNoSuchPeer = errors.New("no paired device")
	// ErrPeersFile is wrapped by every error about the file of paired devices.
	ErrPeersFile = errors.New("cannot use the list of paired devices")
	// ErrOwnKey means that both ends of a pairing read the same file.
	ErrOwnKey = errors.New("the other end has this end's own key")
)

// Peer is a paired device.
type Peer struct {
	Name  string    `json:"name"`
	Key   []byte    `json:"key"` // a SubjectPublicKeyInfo
	Since time.Time `json:"since"`
}

// NewPeer fails for a name that could hide or pass for something else where it is shown.
func NewPeer(name string, key *ecdsa.PublicKey) (Peer, error) {
	if err := CheckPeerName(name); err != nil {
		return Peer{}, err
	}
	der, err := x509.MarshalPKIXPublicKey(key)
	return Peer{Name: name, Key: der}, err
}

// CheckPeerName fails for a name that no paired device may have.
func CheckPeerName(name string) error {
	if err := CheckPlainName(name); err != nil {
		return err
	}
	if _, err := precis.Nickname.CompareKey(name); err != nil {
		return settingsError("%+q cannot be a name: it has a character that may not show", name)
	}
	return nil
}

// Fingerprint is the SHA-256 of the key.
func (p Peer) Fingerprint() []byte {
	sum := sha256.Sum256(p.Key)
	return sum[:]
}

// hasName compares as for nicknames (RFC 8266), so that case, spacing and Unicode form make no second name.
func (p Peer) hasName(name string) bool { return precis.Nickname.Compare(p.Name, name) }

func (p Peer) sameKey(other Peer) bool { return sameKey(p.Key, other.Key) }

// A ConflictError is a device that has a paired one's name or key, and not both.
type ConflictError struct{ Known, New Peer }

func (e *ConflictError) Error() string {
	if e.Known.hasName(e.New.Name) {
		return fmt.Sprintf("%q is paired already, with another key", e.Known.Name)
	}
	return fmt.Sprintf("the device that calls itself %q is paired already, as %q", e.New.Name, e.Known.Name)
}

// Device is this end's key, and the devices that it is paired with.
type Device struct {
	Key   *ecdsa.PrivateKey // nil before the first attempt to pair
	Peers []Peer
}

// NewDevice has a new key, and no peers.
func NewDevice() (Device, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	return Device{Key: key}, err
}

// Self is this end as its peers list it, but for the name.
func (d Device) Self() Peer {
	der, _ := x509.MarshalPKIXPublicKey(d.Key.Public()) // P-256 always encodes
	return Peer{Key: der}
}

// Find returns the peer of that name.
func (d Device) Find(name string) (Peer, error) {
	i := slices.IndexFunc(d.Peers, func(p Peer) bool { return p.hasName(name) })
	if i < 0 {
		return Peer{}, fmt.Errorf("%w is called %q", ErrNoSuchPeer, name)
	}
	return d.Peers[i], nil
}

// Admit fails if a peer could not be added. Pairing the same device again is no conflict.
func (d Device) Admit(peer Peer) error {
	if bytes.Equal(peer.Key, d.Self().Key) {
		return ErrOwnKey
	}
	for _, known := range d.Peers {
		sameName := known.hasName(peer.Name)
		sameKey := known.sameKey(peer)
		if sameName != sameKey {
			return &ConflictError{Known: known, New: peer}
		}
	}
	return nil
}

// Store keeps a Device in a folder. Its one file is replaced whole, so only writers take the lock.
type Store struct{ Dir string }

type storedDevice struct {
	Version int    `json:"version"`
	Key     []byte `json:"private_key"` // PKCS#8
	Peers   []Peer `json:"peers"`
}

// Path is that of the file, which holds a secret.
func (s Store) Path() string { return filepath.Join(s.Dir, peersFile) }

// Load returns the zero Device if there is no file yet.
func (s Store) Load() (d Device, err error) {
	if s.Dir == "" {
		return d, ErrNoPeersDir
	}
	damaged := func(why string) error { return fmt.Errorf("%w: %s: %s", ErrPeersFile, s.Path(), why) }
	content, err := text.ReadFile(s.Path(), maxPeersFile)
	if errors.Is(err, fs.ErrNotExist) {
		return d, nil
	}
	if err != nil {
		return d, fmt.Errorf("%w: %w", ErrPeersFile, err)
	}
	var stored storedDevice
	err = json.Unmarshal([]byte(content), &stored)
	key, _ := x509.ParsePKCS8PrivateKey(stored.Key)
	syntax, notJSON := errors.AsType[*json.SyntaxError](err)
	switch {
	case notJSON: // its own message could quote the key
		offset := min(int(syntax.Offset), len(content))
		line := 1 + strings.Count(content[:offset], "\n")
		return d, damaged(fmt.Sprintf("it is not the JSON that nfcsec wrote: see line %d", line))
	case stored.Version > peersVersion:
		return d, damaged(fmt.Sprintf("it has version %d, and this release reads version %d; upgrade nfcsec", stored.Version, peersVersion))
	case err != nil || stored.Version < 1:
		return d, damaged("it is not the JSON that nfcsec wrote")
	case checkP256(Public(key)) != nil:
		return d, damaged("its private key is damaged")
	}
	for _, peer := range stored.Peers {
		if err := CheckPeerName(peer.Name); err != nil {
			return d, damaged(err.Error())
		}
	}
	return Device{Key: key.(*ecdsa.PrivateKey), Peers: stored.Peers}, nil
}

// update changes the file while no other process can. A file that cannot be read is never replaced.
func (s Store) update(ctx context.Context, change func(*Device) error) (d Device, err error) {
	if _, err := s.Load(); err != nil {
		return d, err
	}
	lock, err := s.lock(ctx)
	if err != nil {
		return d, err
	}
	defer lock.Close()

	d, err = s.Load()
	if err != nil {
		return d, err
	}
	if d.Key == nil {
		d, err = NewDevice()
		if err != nil {
			return d, err
		}
	}
	if err := change(&d); err != nil {
		return d, err
	}
	return d, s.save(d)
}

// lock makes the folder if need be, and waits until no other writer holds it.
func (s Store) lock(ctx context.Context) (*flock.Flock, error) {
	cannotWrite := func(err error) error {
		return fmt.Errorf("%w: cannot write in %s: %w", ErrPeersFile, s.Dir, safefile.Cause(err))
	}
	if err := safefile.MkdirAllForFolderOwner(s.Dir, 0o700); err != nil {
		return nil, cannotWrite(err)
	}
	// Writers that reach the file by different links must take the same lock.
	file, err := safefile.Resolve(s.Path())
	if err != nil {
		return nil, fmt.Errorf("%w: %s: %w", ErrPeersFile, s.Path(), safefile.Cause(err))
	}
	lock := flock.New(filepath.Join(filepath.Dir(file), "paired.lock"))
	// A lock that root makes must not shut out the file's owner. This fails harmlessly if the
	// lock is there already.
	if s.isNew() {
		_ = safefile.CreateForFolderOwner(lock.Path(), nil, 0o600)
	} else {
		_ = safefile.CreateLike(lock.Path(), nil, file)
	}

	ctx, cancel := context.WithTimeout(ctx, lockWait)
	defer cancel()
	_, err = lock.TryLockContext(ctx, 20*time.Millisecond)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, fmt.Errorf("%w: another program has held %s for %v", ErrPeersFile, lock.Path(), lockWait)
	}
	if err != nil {
		return nil, cannotWrite(err)
	}
	return lock, nil
}

// isNew reports whether the file is yet to be made.
func (s Store) isNew() bool {
	_, err := os.Lstat(s.Path())
	return errors.Is(err, fs.ErrNotExist)
}

func (s Store) save(d Device) error {
	key, _ := x509.MarshalPKCS8PrivateKey(d.Key) // these types always encode
	peers := append([]Peer{}, d.Peers...)        // so that none is written as [], and not as null
	content, _ := json.MarshalIndent(storedDevice{Version: peersVersion, Key: key, Peers: peers}, "", "  ")
	if len(content) >= maxPeersFile {
		return fmt.Errorf("%w: %s is full at %d devices; forget some", ErrPeersFile, s.Path(), len(d.Peers)-1)
	}
	write := safefile.Replace
	if s.isNew() {
		write = safefile.CreateForFolderOwner
	}
	if err := write(s.Path(), append(content, '\n'), 0o600); err != nil {
		return fmt.Errorf("%w: %w", ErrPeersFile, err)
	}
	return nil
}

// Prepare makes the key if there is none. It writes in any case, so that a folder in which the
// peer could not be stored shows before the touch.
func (s Store) Prepare(ctx context.Context) (Device, error) {
	return s.update(ctx, func(*Device) error { return nil })
}

// Add stores a peer that was paired with the key of self.
func (s Store) Add(ctx context.Context, self Device, peer Peer) error {
	_, err := s.update(ctx, func(d *Device) error {
		if !d.Key.Equal(self.Key) {
			return fmt.Errorf("%w: %s was replaced during the pairing", ErrPeersFile, s.Path())
		}
		if err := d.Admit(peer); err != nil {
			return err
		}
		if _, err := d.Find(peer.Name); err != nil {
			peer.Since = time.Now().UTC().Truncate(time.Second)
			d.Peers = append(d.Peers, peer)
		}
		return nil
	})
	return err
}

// Forget removes the peers of these names, or none if one is unknown. A file that was edited may
// list a name or a key more than once, so every entry with such a name, or with its key, goes.
func (s Store) Forget(ctx context.Context, names ...string) (gone []Peer, err error) {
	_, err = s.update(ctx, func(d *Device) error {
		for _, name := range names {
			if _, err := d.Find(name); err != nil {
				return err
			}
		}
		var named, kept []Peer
		for _, peer := range d.Peers {
			if slices.ContainsFunc(names, peer.hasName) {
				named = append(named, peer)
			}
		}
		for _, peer := range d.Peers {
			if slices.ContainsFunc(named, peer.sameKey) {
				gone = append(gone, peer)
			} else {
				kept = append(kept, peer)
			}
		}
		d.Peers = kept
		return nil
	})
	return gone, err
}
