package nfcsec_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"time"

	"nfcsec"
)

// Two ends that name the same udp: reader meet there. With real readers, use "" or a reader's name.
func Example() {
	const reader = "udp:127.0.0.1:31157"
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	config := &nfcsec.Config{PSK: make([]byte, 32)}
	rand.Read(config.PSK)

	listener, err := nfcsec.Listen(ctx, reader, config)
	if err != nil {
		log.Panic(err)
	}
	defer listener.Close()
	go func() {
		conn, err := listener.Accept()
		if err != nil {
			log.Panic(err)
		}
		defer conn.Close()
		request, err := io.ReadAll(conn)
		if err != nil {
			log.Panic(err) // a request that was cut must not be acted on
		}
		fmt.Fprintf(conn, "you said %q", request)
	}()

	conn, err := nfcsec.Dial(ctx, reader, config)
	if err != nil {
		log.Panic(err)
	}
	defer conn.Close()
	fmt.Fprint(conn, "hello")
	if err := conn.CloseWrite(); err != nil {
		log.Panic(err)
	}
	reply, err := io.ReadAll(conn)
	if err != nil {
		log.Panic(err)
	}
	fmt.Printf("%s; authenticated: %v\n", reply, conn.Peer().Authenticated)
	// Output: you said "hello"; authenticated: true
}

// A device with no network port serves its set-up page over a touch.
func ExampleListen() {
	const reader = "udp:127.0.0.1:31158"
	config := &nfcsec.Config{PSK: make([]byte, 32)}
	rand.Read(config.PSK)

	listener, err := nfcsec.Listen(context.Background(), reader, config)
	if err != nil {
		log.Panic(err)
	}
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, "this is ", r.URL.Path)
	})}
	defer server.Close()
	go func() { _ = server.Serve(listener) }()

	// One reader carries one connection at a time.
	transport := &http.Transport{
		MaxConnsPerHost: 1,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			conn, err := nfcsec.Dial(ctx, reader, config)
			if err != nil {
				return nil, err
			}
			return conn, nil
		},
	}
	defer transport.CloseIdleConnections()
	client := &http.Client{Transport: transport, Timeout: time.Minute}
	for _, path := range []string{"/status", "/settings"} {
		response, err := client.Get("http://device" + path)
		if err != nil {
			log.Panic(err)
		}
		body, err := io.ReadAll(response.Body)
		response.Body.Close()
		fmt.Println(string(body), err)
	}
	// Output:
	// this is /status <nil>
	// this is /settings <nil>
}

func ExampleActivate() {
	const reader = "udp:127.0.0.1:31159"
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	psk := make([]byte, 32)
	rand.Read(psk)

	theirs := make(chan []byte)
	go func() {
		secret, _, err := nfcsec.Activate(ctx, reader, &nfcsec.Config{PSK: psk, Role: nfcsec.Target})
		if err != nil {
			log.Panic(err)
		}
		theirs <- secret
	}()
	secret, _, err := nfcsec.Activate(ctx, reader, &nfcsec.Config{PSK: psk})
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(len(secret), "bytes; the same at both ends:", bytes.Equal(secret, <-theirs))
	// Output: 16 bytes; the same at both ends: true
}

func ExampleReaders() {
	readers, err := nfcsec.Readers(context.Background())
	if err != nil {
		fmt.Println("there is no PC/SC here:", err)
	}
	for _, r := range readers {
		fmt.Println(r.Name, r.Roles)
	}
}
