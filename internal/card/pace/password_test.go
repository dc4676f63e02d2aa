package pace_test

import (
	"strings"
	"testing"

	"nfcsec/internal/card/pace"
)

func TestDigitsAsPeopleSaveThem(t *testing.T) {
	for _, content := range []string{"500540", " 500 540 \n\n", "# ID card\n500\u00a0540 # front\n"} {
		newWire().reads(t, content, pace.Access{Password: must(pace.ParseDigits(pace.CAN, content))})
	}
	for _, content := range []string{"", "739", "739251\n739251", `"739251"`, "PIN 739251", "73925I", strings.Repeat("739", 11)} {
		if _, err := pace.ParseDigits(pace.PIN, content); err == nil || strings.Contains(err.Error(), "739") {
			t.Errorf("%q: %v", content, err)
		}
	}
}
