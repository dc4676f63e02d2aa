package pki

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"
)

func named(name string, d Device) Peer { return must(NewPeer(name, &d.Key.PublicKey)) }

// This is version 1 of the file, and must keep opening. Its key is the number 1.
const storedV1 = `{"version": 1,
"private_key": "MEECAQAwEwYHKoZIzj0CAQYIKoZIzj0DAQcEJzAlAgEBBCAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAQ==",
"peers": [{"name": "door 7", "since": "2026-12-20T04:25:12Z",
"key": "MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEZHI4mWXrEwKrG0zmt3dNXFy0fCKDXARHhi7o/cpXEBVgFzpnwICfHRMr7D1wcICFTO6Q/pl+REZOSALqJ+Dgag=="}]}`

func TestStoreVersion1(t *testing.T) {
	s := Store{t.TempDir()}
	for _, content := range []string{storedV1, "\ufeff" + strings.ReplaceAll(storedV1, "\n", "\r\n")} {
		write(t, s.Path(), []byte(content))
		d := must(s.Load())
		if peer := must(d.Find("DOOR  7")); must(d.Key.Bytes())[31] != 1 || !strings.HasPrefix(fmt.Sprintf("%x", peer.Fingerprint()), "53ee71b7212820cf") {
			t.Errorf("%+v", d)
		}
	}
}

func TestStoreNeverReplacesAnUnreadableFile(t *testing.T) {
	s := Store{t.TempDir()}
	for content, want := range map[string]string{
		"": "not the JSON", storedV1[:150]: "line 3", `{"version": 2, "peers": {}}`: "upgrade", `{"version": 1}`: "private key",
		strings.Replace(storedV1, "door 7", `\u001b`, 1): "cannot be a name", strings.Repeat(" ", maxPeersFile+1): "too large",
	} {
		write(t, s.Path(), []byte(content))
		if _, err := s.Prepare(t.Context()); !errors.Is(err, ErrPeersFile) || !strings.Contains(err.Error(), want) || string(read(s.Path())) != content {
			t.Errorf("%.30q: %v", content, err)
		}
	}
}

func TestStoreKeepsItsFileReadable(t *testing.T) {
	s := Store{t.TempDir()}
	self := must(s.Prepare(t.Context()))
	if err := s.Add(t.Context(), self, Peer{Name: "big", Key: make([]byte, maxPeersFile)}); !errors.Is(err, ErrPeersFile) || must(s.Load()).Key == nil {
		t.Error(err)
	}
}

func TestStoreLosesNothingToConcurrentWriters(t *testing.T) {
	s := Store{t.TempDir() + "/new/folder"}
	var writers sync.WaitGroup
	for i := range 8 {
		writers.Go(func() {
			if err := s.Add(t.Context(), must(s.Prepare(t.Context())), named(fmt.Sprint("peer ", i), must(NewDevice()))); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	if peers := must(s.Load()).Peers; len(peers) != 8 {
		t.Errorf("%d peers", len(peers))
	}
	if mode := must(os.Stat(s.Path())).Mode(); runtime.GOOS != "windows" && mode != 0o600 {
		t.Errorf("the file has mode %v", mode)
	}
}

func TestStoreKeepsANameAndAKeyTogether(t *testing.T) {
	s := Store{t.TempDir()}
	self, door, other := must(s.Prepare(t.Context())), must(NewDevice()), must(NewDevice())
	for _, name := range []string{"Tür 7", "tür 7"} {
		if err := s.Add(t.Context(), self, named(name, door)); err != nil {
			t.Fatal(err)
		}
	}
	before := read(s.Path())
	for _, peer := range []Peer{named("gate", door), named("TÜR 7", other), named("Tu\u0308r  7 ", other), named("Ｔür 7", other)} {
		if _, ok := errors.AsType[*ConflictError](s.Add(t.Context(), self, peer)); !ok {
			t.Errorf("%q is no conflict", peer.Name)
		}
	}
	if err := s.Add(t.Context(), other, named("gate", must(NewDevice()))); !errors.Is(err, ErrPeersFile) {
		t.Errorf("paired under a key that is gone: %v", err)
	}
	if _, err := s.Forget(t.Context(), "tür 7", "gate"); !errors.Is(err, ErrNoSuchPeer) || !bytes.Equal(read(s.Path()), before) {
		t.Errorf("half a command was done: %v", err)
	}
	if gone := must(s.Forget(t.Context(), "tür 7")); len(gone) != 1 {
		t.Errorf("forgot %v", gone)
	}
	if err := s.Add(t.Context(), self, named("Tür 7", other)); err != nil {
		t.Errorf("a forgotten name cannot be used again: %v", err)
	}
}

func TestVerifyAsPairedGoesOnlyByTheKey(t *testing.T) {
	s := Store{t.TempDir()}
	self, ca := must(s.Prepare(t.Context())), certify(nil, "CA", asCA)
	door, gate, third := certify(ca, "calls itself gate", expired), certify(nil, "gate"), certify(nil, "door")
	for name, id := range map[string]*Identity{"door": door, "gate": gate} {
		if err := s.Add(t.Context(), self, named(name, Device{Key: id.Key})); err != nil {
			t.Fatal(err)
		}
	}
	check := func(asked string, id *Identity, want string, wantErr error) {
		t.Helper()
		if v, err := (Verifier{Name: asked, Device: s.Load}).Verify(t.Context(), id.Cert, AsPaired, time.Time{}); v.Peer.Name != want || !errors.Is(err, wantErr) {
			t.Errorf("%v as %q: %q, %v", id.Cert.Subject, asked, v.Peer.Name, err)
		}
	}
	check("", door, "door", nil)
	check("DOOR", door, "door", nil)
	check("door", gate, "", ErrWrongPeer)
	check("door", third, "", ErrNotPaired)
	check("", &Identity{Cert: must(Verifier{}.PairedCerts(self)).Cert}, "", ErrNotPaired)
	must(s.Forget(t.Context(), "door"))
	check("", door, "", ErrNotPaired)
	write(t, s.Path(), []byte("damaged"))
	check("", gate, "", ErrNotPaired)
}

func TestForgetRemovesEveryEntryOfAnEditedFile(t *testing.T) {
	s := Store{t.TempDir()}
	self, door, twin, gate := must(s.Prepare(t.Context())), must(NewDevice()), must(NewDevice()), must(NewDevice())
	// crypto/x509 reads a certificate's key even if more follows it in its sequence.
	padded := named("padded", door)
	padded.Key = append(padded.Key, 5, 0)
	padded.Key[1] += 2
	self.Peers = []Peer{named("alias", door), named("door", door), named("gate", gate), named("DOOR", twin), named("twin", twin), padded}
	if err := s.save(self); err != nil {
		t.Fatal(err)
	}
	gone := must(s.Forget(t.Context(), "door"))
	if left := must(s.Load()).Peers; len(gone) != 5 || len(left) != 1 || left[0].Name != "gate" {
		t.Errorf("%d are gone, and these are left: %v", len(gone), left)
	}
}

func TestForgetThroughALinkReachesARunningListener(t *testing.T) {
	service, admin := Store{t.TempDir()}, Store{t.TempDir()}
	door := must(NewDevice())
	if err := service.Add(t.Context(), must(service.Prepare(t.Context())), named("door", door)); err != nil {
		t.Fatal(err)
	}
	listener := Verifier{Device: service.Load}
	admits := func() bool {
		_, err := listener.Verify(t.Context(), must(pairedCert(door.Key)), AsPaired, time.Time{})
		return err == nil
	}

	if err := os.Link(service.Path(), admin.Path()); err != nil {
		t.Skip(err)
	}
	if _, err := admin.Forget(t.Context(), "door"); !errors.Is(err, ErrPeersFile) || !admits() {
		t.Errorf("through a hard link: %v", err)
	}

	admin = Store{t.TempDir()}
	service = Store{t.TempDir()}
	listener.Device = service.Load
	if err := service.Add(t.Context(), must(service.Prepare(t.Context())), named("door", door)); err != nil {
		t.Fatal(err)
	}
	if err := os.Symlink(service.Path(), admin.Path()); err != nil {
		t.Skip(err)
	}
	must(admin.Forget(t.Context(), "door"))
	if admits() {
		t.Error("the listener still admits it")
	}
	if entries := must(os.ReadDir(admin.Dir)); len(entries) != 1 {
		t.Errorf("the lock is not beside the file itself: %v", entries)
	}
}

func TestRevokeThroughALinkTakesTheFilesOwnLock(t *testing.T) {
	t.Chdir(t.TempDir())
	now := time.Now()
	ca := must(CreateCA(".", NewRequest("CA", now, 1), now, now))
	if err := errors.Join(os.Rename(CRLFile, "published"), os.Symlink("published", CRLFile)); err != nil {
		t.Skip(err)
	}
	must(ca.Revoke([]*x509.Certificate{certify(ca.Identity, "device").Cert}, now, now))
	if revoked := must(Load("published", nil)).CRLs[0].Revoked; len(revoked) != 1 {
		t.Errorf("the published list holds %v", revoked)
	}
	write(t, "published.lock")
	if _, err := ca.Revoke(nil, now, now); !errors.Is(err, ErrFile) {
		t.Errorf("beside another writer: %v", err)
	}
}
