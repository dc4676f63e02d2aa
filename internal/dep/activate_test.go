package dep

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/link"
)

// searchedField is a Poller that logs its calls. The next letter of polls tells what each poll finds:
//
//	.  nothing, as after the last letter
//	T  a Target
//	L  a Target that leaves before ATR_RES
//	c  a card
//	!  the reader fails
type searchedField struct {
	Poller
	polls string
	found byte
	calls []string
}

func (s *searchedField) Poll(_ context.Context, rate link.Rate) (Found, error) {
	s.calls = append(s.calls, fmt.Sprint(rate))
	if s.polls == "" {
		return Found{}, link.ErrNobody
	}
	s.found, s.polls = s.polls[0], s.polls[1:]
	switch s.found {
	case '.':
		return Found{}, link.ErrNobody
	case '!':
		return Found{}, errReader
	case 'c':
		return Found{Rate: rate}, nil
	default:
		return Found{Rate: rate, SelRes: 0x40, NFCID2: [8]byte{0x01, 0xfe}}, nil
	}
}

func (s *searchedField) Exchange(context.Context, []byte, time.Duration) ([]byte, error) {
	s.calls = append(s.calls, "ATR")
	if s.found == 'L' {
		return nil, ErrTimeout
	}
	return unhex(atrRes[2:]), nil
}

func (s *searchedField) FieldOff(context.Context) error {
	s.calls = append(s.calls, "off")
	return nil
}

func TestInitiateSearches(t *testing.T) {
	for _, tc := range []struct {
		name      string
		opts      link.Options
		polls     string
		wantCalls string
		wantErr   error
	}{
		{"from the highest rate", link.Options{}, "", "424 off 212 off 106 off", link.ErrNobody},
		{"from the lowest, up to the limit", link.Options{StartSlow: true, MaxRate: 212}, "", "106 off 212 off", link.ErrNobody},
		{"until it finds a Target", link.Options{}, "T", "424 ATR", nil},
		{"again after a find at a lower rate", link.Options{}, ".TT", "424 off 212 off 424 ATR", nil},
		{"again only twice", link.Options{}, ".T.T.T", "424 off 212 off 424 off 212 off 424 off 212 ATR", nil},
		{"not again when it starts slow", link.Options{StartSlow: true, MaxRate: 212}, ".T", "106 off 212 ATR", nil},
		{"again after a failed activation", link.Options{}, "LT", "424 ATR off 424 ATR", nil},
		{"lower after a second one", link.Options{}, "LLT", "424 ATR off 424 ATR off 212 ATR", nil},
		{"past a card", link.Options{MaxRate: 212}, "cTT", "212 off 106 off 212 ATR", nil},
		{"and reports a Target that left", link.Options{MaxRate: 212}, "L", "212 ATR off 212 off 106 off", link.ErrLost},
		{"until the reader fails", link.Options{}, "!", "424 off", errReader},
	} {
		field := &searchedField{polls: tc.polls}
		_, err := Initiate(t.Context(), field, tc.opts)
		if calls := strings.Join(field.calls, " "); calls != tc.wantCalls || !errors.Is(err, tc.wantErr) {
			t.Errorf("%s: got %v after %s", tc.name, err, calls)
		}
	}
}
