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

const (
	// MaxScript is the size of the largest script, in bytes.
	MaxScript = 4 << 20
	// maxJoinedLine bounds the work of joining lines that end in a backslash.
	maxJoinedLine = 4 * MaxNe
)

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
	if len(s.Expected) == 0 {
		return true
	}
	digits := fmt.Sprintf("%04X", uint16(status))
	return slices.ContainsFunc(s.Expected, func(pattern string) bool {
		matches, _ := path.Match(pattern, digits)
		return matches
	})
}

var (
	expectation   = regexp.MustCompile(`(?i)=>|->|=|expect`)
	statusPattern = regexp.MustCompile(`^[0-9A-F?]{4}$`)
	comment       = regexp.MustCompile(`#.*|//.*|/\*(?s:.*?)(\*/|$)`)
	// scriptor finds these words anywhere in a line. Here they do not count after a digit, so that
	// a command on the same line is never dropped.
	exit  = regexp.MustCompile(`(?i)^[^\d/]*exit`)
	reset = regexp.MustCompile(`(?i)^[^\d/]*reset|^power(up|down) *;?$`)
)

// ParseScript reads the scripts of pcsc-tools' scriptor and of Java Card's tools: hex lines,
// comments, \ to go on in the next line, "reset" and "exit". A command may be followed by = and the
// statuses that it must get. Commands are read by ParseWritten.
func ParseScript(script string, unchecked bool) ([]Step, error) {
	var steps []Step
	var unfinished text.Line // the lines so far of a command that continues
	for _, line := range text.Lines(removeComments(script)) {
		if unfinished.Number != 0 {
			line = text.Line{Number: unfinished.Number, Text: unfinished.Text + " " + line.Text}
			unfinished = text.Line{}
		}
		start, continues := strings.CutSuffix(line.Text, `\`)
		withinLimit := len(start) < maxJoinedLine
		if continues && withinLimit {
			unfinished = text.Line{Number: line.Number, Text: start}
			continue
		}
		if exit.MatchString(line.Text) {
			break
		}
		if reset.MatchString(line.Text) {
			line.Text = "reset"
		}
		step, err := ParseStep(line.Text, unchecked)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", line.Number, err)
		}
		step.Line = line.Number
		steps = append(steps, step)
	}
	if unfinished.Number != 0 {
		return nil, fmt.Errorf(`line %d: it ends in \, and nothing follows`, unfinished.Number)
	}
	return steps, nil
}

// removeComments keeps the line breaks, so that lines keep their numbers.
func removeComments(script string) string {
	return comment.ReplaceAllStringFunc(script, func(c string) string {
		// The pattern also matches a /* that is never closed, or each one would cost a search to the
		// end of the script. Such a comment stays in the text, where ParseStep refuses it.
		if strings.HasPrefix(c, "/*") && !strings.HasSuffix(c, "*/") {
			return c
		}
		return " " + strings.Repeat("\n", strings.Count(c, "\n"))
	})
}

func trimSemicolon(s string) string {
	return strings.TrimSpace(strings.TrimSuffix(strings.TrimSpace(s), ";"))
}

// ParseStep reads one whole line.
func ParseStep(line string, unchecked bool) (Step, error) {
	line = trimSemicolon(removeComments(line))
	if strings.EqualFold(line, "reset") {
		return Step{Reset: true}, nil
	}
	parts := expectation.Split(line, 2)
	command, err := parseHexCommand(trimSemicolon(parts[0]), unchecked)
	if err != nil {
		return Step{}, err
	}
	if len(parts) == 1 {
		return Step{Command: command}, nil
	}
	expected, err := parseExpected(parts[1])
	if err != nil {
		return Step{}, err
	}
	return Step{Command: command, Expected: expected}, nil
}

func parseHexCommand(s string, unchecked bool) (Command, error) {
	if strings.Contains(s, ";") {
		return Command{}, errors.New("a ; may only close a command; give each command a line, and begin a comment with # or //")
	}
	b, err := text.Hex(s)
	if err != nil {
		return Command{}, err
	}
	return ParseWritten(b, unchecked)
}

// parseExpected reads a list of statuses, and returns them as Step.Expected holds them.
func parseExpected(list string) ([]string, error) {
	list = strings.ToUpper(list)
	list = strings.Join(strings.Fields(list), "")
	list = strings.NewReplacer("X", "?", "|", ",", ":", "").Replace(list)
	patterns := strings.Split(list, ",")
	for _, pattern := range patterns {
		if !statusPattern.MatchString(pattern) {
			return nil, errors.New("an expected status is four hex digits, with X for any, such as = 9000 or = 62XX, 9000")
		}
	}
	return patterns, nil
}
