package apdu

import (
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"

	"nfcsec/internal/text"
)

// MaxScript is the size of the largest script, in bytes.
const MaxScript = 4 << 20

// Step is one line of a script: a command, or a reset.
type Step struct {
	Line    int
	Reset   bool
	Command Command
	// Expected lists the statuses that may come, in hex with ? for any digit. Empty is any.
	Expected []string
}

// Accepts reports whether the step allows a status.
func (s Step) Accepts(status Status) bool {
	return len(s.Expected) == 0 || slices.ContainsFunc(s.Expected, func(pattern string) bool {
		matches, _ := path.Match(pattern, fmt.Sprintf("%04X", uint16(status)))
		return matches
	})
}

var (
	expectation   = regexp.MustCompile(`(?i)=>|->|=|expect`)
	statusPattern = regexp.MustCompile(`^[0-9A-F?]{4}$`)
	comment       = regexp.MustCompile(`#.*|//.*|/\*(?s:.*?)(\*/|$)`)
	// scriptor finds its words anywhere in a line. After a digit, a command would be lost to them.
	exit  = regexp.MustCompile(`(?i)^[^\d/]*exit`)
	reset = regexp.MustCompile(`(?i)^[^\d/]*reset|^power(up|down) *;?$`)
)

// ParseScript reads the scripts of pcsc-tools' scriptor and of Java Card's tools: hex lines,
// comments, \ to go on in the next line, "reset" and "exit". A command may be followed by = and the
// statuses that it must get. Commands are read by ParseWritten.
func ParseScript(script string, unchecked bool) ([]Step, error) {
	var steps []Step
	var held text.Line
	for _, line := range text.Lines(uncommented(script)) {
		if held.Number != 0 {
			line, held = text.Line{Number: held.Number, Text: held.Text + " " + line.Text}, text.Line{}
		}
		if start, goesOn := strings.CutSuffix(line.Text, `\`); goesOn && len(start) < 4*MaxNe {
			held = text.Line{Number: line.Number, Text: start}
			continue
		}
		if exit.MatchString(line.Text) {
			break
		} else if reset.MatchString(line.Text) {
			line.Text = "reset"
		}
		step, err := ParseStep(line.Text, unchecked)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", line.Number, err)
		}
		step.Line = line.Number
		steps = append(steps, step)
	}
	if held.Number != 0 {
		return nil, fmt.Errorf(`line %d: it ends in \, and nothing follows`, held.Number)
	}
	return steps, nil
}

// uncommented keeps the line breaks, so that lines keep their numbers.
func uncommented(script string) string {
	return comment.ReplaceAllStringFunc(script, func(c string) string {
		// One that is left open matches too, or each would be searched to the end. It stays, to be refused.
		if strings.HasPrefix(c, "/*") && !strings.HasSuffix(c, "*/") {
			return c
		}
		return " " + strings.Repeat("\n", strings.Count(c, "\n"))
	})
}

func unclosed(s string) string {
	return strings.TrimSpace(strings.TrimSuffix(strings.TrimSpace(s), ";"))
}

// ParseStep reads one whole line.
func ParseStep(line string, unchecked bool) (Step, error) {
	if line = unclosed(uncommented(line)); strings.EqualFold(line, "reset") {
		return Step{Reset: true}, nil
	}
	parts := expectation.Split(line, 2)
	if parts[0] = unclosed(parts[0]); strings.Contains(parts[0], ";") {
		return Step{}, errors.New("a ; may only close a command; give each command a line, and begin a comment with # or //")
	}
	b, err := text.Hex(parts[0])
	if err != nil {
		return Step{}, err
	}
	var step Step
	if step.Command, err = ParseWritten(b, unchecked); err != nil || len(parts) == 1 {
		return step, err
	}
	statuses := strings.Join(strings.Fields(strings.ToUpper(parts[1])), "")
	step.Expected = strings.Split(strings.NewReplacer("X", "?", "|", ",", ":", "").Replace(statuses), ",")
	if slices.ContainsFunc(step.Expected, func(s string) bool { return !statusPattern.MatchString(s) }) {
		return Step{}, errors.New("an expected status is four hex digits, with X for any, such as = 9000 or = 62XX, 9000")
	}
	return step, nil
}
