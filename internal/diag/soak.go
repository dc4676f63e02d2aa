package diag

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
	"nfcsec/internal/session"
)

// Soak is the outcome of repeated handshakes.
type Soak struct {
	Attempts int
	// Latencies has, sorted, the time from ACT_REQ to VFY_RES of each handshake that succeeded.
	Latencies       []time.Duration
	Retransmissions int
	LastErr         error
}

// ToRepeat returns the first confirmed offer of the first required PID, or of any PID if none is
// required. It fails unless the peer has completed a handshake under each that is required.
func (s *Survey) ToRepeat(required []pdu.PID) (Offer, error) {
	confirmed := slices.DeleteFunc(slices.Clone(s.Offers), func(o Offer) bool { return o.Answer != Confirmed })
	if len(confirmed) == 0 {
		return Offer{}, errors.New("no handshake succeeded, so there is none to repeat")
	}
	first := 0
	for _, pid := range slices.Backward(required) {
		first = slices.IndexFunc(confirmed, func(o Offer) bool { return o.PID == pid })
		if first < 0 {
			return Offer{}, fmt.Errorf("no handshake succeeded under %v, so the device has not proved the credential that was named", pid)
		}
	}
	return confirmed[first], nil
}

// Repeat runs count handshakes, each on a new link. It stops early if the peer stops coming back.
func Repeat(ctx context.Context, e *session.Endpoint, r session.Request, count int, progress func(done int)) (*Soak, error) {
	s := new(Soak)
	defer func() { slices.Sort(s.Latencies) }()
	for s.Attempts < count {
		h, err := sec.Prepare(r.Sec, link.Initiator)
		if err != nil {
			return s, err
		}
		conn, err := e.Connect(ctx, e.Settings().Link, r.Timeout)
		if errors.Is(err, session.ErrNoPeer) {
			s.Attempts++
			s.LastErr = err
			break
		}
		if err != nil {
			return s, err
		}
		info := conn.Info()
		start := time.Now()
		established, err := h.Run(ctx, conn, info.LocalID, info.PeerID)
		if err != nil {
			s.LastErr = err
		} else {
			s.Latencies = append(s.Latencies, time.Since(start))
			_ = established.Close(ctx)
		}
		conn.Close()
		s.Attempts++
		s.Retransmissions += conn.Info().Retransmissions
		progress(s.Attempts)
	}
	return s, ctx.Err()
}

// Percentile is by nearest rank, and zero with no successes.
func (s *Soak) Percentile(p float64) time.Duration {
	if len(s.Latencies) == 0 {
		return 0
	}
	rank := int(math.Ceil(p * float64(len(s.Latencies)) / 100))
	return s.Latencies[max(rank, 1)-1]
}

// Bucket counts the latencies above the bucket before it, and up to its own bound.
type Bucket struct {
	UpTo  time.Duration
	Count int
}

// Histogram has at most n buckets of one width.
func (s *Soak) Histogram(n int) []Bucket {
	if len(s.Latencies) == 0 {
		return nil
	}
	low, high := s.Percentile(0), s.Percentile(100)
	width := (high-low)/time.Duration(n) + 1
	buckets := make([]Bucket, (high-low)/width+1)
	for i := range buckets {
		buckets[i].UpTo = low + time.Duration(i+1)*width
	}
	for _, latency := range s.Latencies {
		buckets[(latency-low)/width].Count++
	}
	return buckets
}
