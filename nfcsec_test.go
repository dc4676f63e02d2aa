package nfcsec

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"nfcsec/internal/sim"
	"nfcsec/internal/testenv"
)

func TestReadersSayWhichRolesEachCanTake(t *testing.T) {
	field := sim.NewField()
	plain, _ := sim.NewReader(field, "plain")
	readers, err := listReaders(t.Context(), sim.NewSystem(sim.ACSCCID, sim.NewACR122U(field, "ACS ACR122U"), plain))
	if err != nil || len(readers) != 2 || fmt.Sprint(readers[0], readers[1].Roles) != "{ACS ACR122U [initiator target] <nil>} [initiator]" {
		t.Errorf("%v, %v", readers, err)
	}
}

// The package is frozen, so this program must build in every later release.
const outsideProgram = `package main

import (
	"context"
	"crypto"
	"crypto/x509"
	"net"
	"time"

	"nfcsec"
)

var (
	_ func(context.Context, string, *nfcsec.Config) (*nfcsec.Conn, error)        = nfcsec.Dial
	_ func(context.Context, string, *nfcsec.Config) (*nfcsec.Listener, error)    = nfcsec.Listen
	_ func(context.Context, string, *nfcsec.Config) ([]byte, nfcsec.Peer, error) = nfcsec.Activate
	_ func(context.Context) ([]nfcsec.Reader, error)                             = nfcsec.Readers

	_ net.Listener = (*nfcsec.Listener)(nil)
	_ interface {
		net.Conn
		CloseWrite() error
		Peer() nfcsec.Peer
	} = (*nfcsec.Conn)(nil)

	_ = []error{nfcsec.ErrCut, nfcsec.ErrPeerFailed}
	_ = nfcsec.Peer{Authenticated: true, Name: "", Certificate: new(x509.Certificate), Fingerprint: [16]byte{}}
	_ = nfcsec.Reader{Name: "", Roles: []nfcsec.Role{nfcsec.Initiator, nfcsec.Target}, Err: nil}
	_ = nfcsec.Config{
		PSK: []byte{}, Certificate: new(x509.Certificate), Key: crypto.Signer(nil), RootCAs: []*x509.Certificate{},
		VerifyPeer: func(context.Context, *x509.Certificate) error { return nil },
		Paired:     true, PairedDir: "", PeerName: "", Unauthenticated: true,
		Role: nfcsec.Target, Timeout: time.Second, OnError: func(error) {},
	}
)

func main() { _, _ = nfcsec.Dial(context.Background(), "", nil) }
`

func TestPackageBuildsInAnotherModuleWithoutCgo(t *testing.T) {
	root, dir := testenv.Root(t), t.TempDir()
	sums, err := os.ReadFile(filepath.Join(root, "go.sum"))
	if err != nil {
		t.Fatal(err)
	}
	module := fmt.Sprintf("module outside\n\ngo 1.26.0\n\nrequire nfcsec v0.0.0\n\nreplace nfcsec => %q\n", root)
	for name, content := range map[string]string{"main.go": outsideProgram, "go.mod": module, "go.sum": string(sums)} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, system := range []string{"linux", "windows", "darwin"} {
		build := exec.CommandContext(t.Context(), "go", "build", "-mod=mod", "-o", os.DevNull, ".")
		build.Dir = dir
		build.Env = append(os.Environ(), "GOOS="+system, "CGO_ENABLED=0", "GOWORK=off")
		if out, err := build.CombinedOutput(); err != nil {
			t.Errorf("for %s: %v\n%s", system, err, out)
		}
	}
}

func TestPackageLeavesOutWhatOnlyTheCommandNeeds(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	if err != nil {
		t.Fatal(err)
	}
	for _, unwanted := range []string{"cobra", "viper", "gopacket", "brotli", "internal/sim"} {
		if strings.Contains(string(out), unwanted) {
			t.Errorf("it depends on %s", unwanted)
		}
	}
}
