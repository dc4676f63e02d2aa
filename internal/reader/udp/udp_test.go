package udp

import (
	"context"
	"errors"
	"net"
	"regexp"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"nfcsec/internal/link"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// peer plays nfcpy: "> text" sends a datagram, and "< pattern" expects one.
type peer struct {
	t    *testing.T
	conn *net.UDPConn
	to   net.Addr
}

func listen(t *testing.T) *net.UDPConn {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

func (p *peer) play(steps ...string) {
	buffer := make([]byte, 2048)
	for _, step := range steps {
		if step[0] == '>' {
			_, _ = p.conn.WriteTo([]byte(step[2:]), p.to)
			continue
		}
		_ = p.conn.SetReadDeadline(time.Now().Add(10 * time.Second))
		n, from, _ := p.conn.ReadFrom(buffer)
		p.to = from
		if !regexp.MustCompile("^" + step[2:] + "$").Match(buffer[:n]) {
			p.t.Errorf("got %q, want %s", buffer[:n], step)
			return
		}
	}
}

func options() link.Options {
	return link.Options{Rand: strings.NewReader(strings.Repeat("\x01", 1000)), Timeout: 20 * time.Second}
}

const atrRes = "f012d5010101010101010101010100000008b0"

func TestInitiator(t *testing.T) {
	p := &peer{t: t, conn: listen(t)}
	played := make(chan struct{})
	go func() {
		defer close(played)
		p.play("< 106A 26", "> 106A 4400", "< 106A 9320", "> 106A 8801020388", "< 106A 93708801020388", "> 106A 04",
			"< 106A 9520", "> 106A 0405060700", "< 106A 95700405060700", "> 106A 40",
			"< 106A f011d40001010101010101010101000000b0", "> 106A f012d501010101010101010101010000000e30", "< 106A f006d404001203", "> 106A f004d50500",
			"< 424F 06d406006869", "> 212F 05d5070099", "> 424F", "< 424F 04d40650", ">  424F 05D50700AA\n",
			"< 424F 04d40601", "> 424F 05d50700aa", "> 424F 04d50780", "> 424F 05d50701bb", "< 424F 03d40a", "> 424F 03d50b", "< RFOFF")
	}()
	air, _ := Open(p.conn.LocalAddr().String(), nil)
	defer func() { air.Close(); <-played }()
	conn, err := air.Initiator(t.Context(), options())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_ = conn.Send(t.Context(), []byte("hi"))
	for _, want := range []string{"\xaa", "\xbb"} {
		if got, err := conn.Receive(t.Context()); string(got) != want {
			t.Fatalf("got %x, %v", got, err)
		}
	}
}

// echo takes links until ctx ends, and reports how each one ended.
func echo(ctx context.Context, air *Air, ended chan<- error) {
	defer close(ended)
	for ctx.Err() == nil {
		conn, err := air.Target(ctx, options())
		for err == nil {
			var pdu []byte
			if pdu, err = conn.Receive(ctx); err == nil {
				err = conn.Send(ctx, pdu)
			}
		}
		if conn != nil {
			conn.Close()
			ended <- err
		}
	}
}

func TestTarget(t *testing.T) {
	air := &Air{conn: listen(t), in: make([]byte, maxDatagram)}
	first, second := &peer{t, listen(t), air.conn.LocalAddr()}, &peer{t, listen(t), air.conn.LocalAddr()}
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error, 10)
	go echo(ctx, air, ended)

	first.play("> 106A zz", "> 848F 26", "> 106A 26", "< 106A 0101", "> 106A 9320", "< 106A 0801010109", "> 106A 93700801010109", "< 106A 40",
		"> 106A f011d400db8a1719200e524d775500000030", "< 106A "+atrRes, "> 106A f006d404001203", "< 106A f004d50500")
	second.play("> 424F 05d40600ee", "> RFOFF") // a third party cannot speak on a link, or end it
	first.play("> 106A f005d40600ee", "> 424F 06d406006869", "< 424F 06d507006869", "> RFOFF",
		"> 212F 0600ffff0100", "< 212F 140101fe0101010101010{16}ffff", "> 212F 11d40001fe010101010101535400000030", "< 212F "+atrRes[2:])
	time.Sleep(abandonedAfter + 100*time.Millisecond) // as if the first had been killed
	second.play("> 106A 26", "< 106A 0101")
	cancel()
	count := 0
	for err := range ended {
		count++
		if !errors.Is(err, link.ErrLost) {
			t.Error(err)
		}
	}
	if count != 2 {
		t.Errorf("%d links, want 2", count)
	}
}
