package explain

import (
	"errors"
	"strings"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/sec"
)

// rewordings put a flag into a message where the package that made the error could only name the
// setting.
var rewordings = []struct {
	matches  matcher
	old, new string
}{
	{failed(sec.CheckStartVar), "StartVar mode ", "--startvar "},
}

// message is the text of err in the words of the command line.
func message(err error, c Context) string {
	text := err.Error()
	for _, r := range rewordings {
		if r.matches(err, c) {
			text = strings.Replace(text, r.old, r.new, 1)
		}
	}
	return text
}

// interruptMessage leaves out what the interrupt cut short, unless that may have cost a try of a PIN.
func interruptMessage(err error) string {
	if errors.Is(err, apdu.ErrPINTry) {
		return "interrupted; " + apdu.ErrPINTry.Error()
	}
	return "interrupted"
}
