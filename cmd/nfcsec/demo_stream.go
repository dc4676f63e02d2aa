package main

import (
	"context"
	"fmt"
	"io"

	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/stream"
)

// requestAndReply opens a two-way stream, on which A asks and B answers.
func (d *demo) requestAndReply(ctx context.Context) error {
	d.say("")
	d.say("A two-way stream, as between connect and listen")
	configs, err := pki.Throwaway()
	if err != nil {
		return err
	}
	configs[0].Tap = d.tap
	for i := range configs {
		configs[i].PIDs = []pdu.PID{pdu.PID4}
	}

	streams := [2]*stream.Stream{stream.New(), stream.New()}
	const request = "status?"
	writeLast(streams[0], request)
	go func() {
		asked, _ := io.ReadAll(streams[1]) // the run reports a cut
		writeLast(streams[1], fmt.Sprintf("%d bytes arrived, and all is well", len(asked)))
	}()
	err = d.touch(ctx, configs, func(i int, e endpoint) error {
		return stream.Run(ctx, e.Endpoint, e.request, streams[i], stream.Options{ResumeTimeout: e.request.Timeout})
	})
	if err != nil {
		return err
	}
	reply, err := io.ReadAll(streams[0])
	if err != nil {
		return err
	}
	d.say("  A --> B  %q", request)
	d.say("  A <-- B  %q", reply)
	return nil
}

// writeLast writes a text that fits the stream's buffer, and ends this direction.
func writeLast(s *stream.Stream, text string) {
	_, _ = io.WriteString(s, text)
	_ = s.CloseWrite()
}
