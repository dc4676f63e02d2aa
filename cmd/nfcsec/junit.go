package main

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"os"
	"slices"

	"nfcsec/internal/diag/conform"
	"nfcsec/internal/safefile"
	"nfcsec/internal/text"
)

// maxOldReport is the size of the largest file that is recognised as an earlier report.
const maxOldReport = 16 << 20

// checkReport lets a report replace an earlier one, and no other file.
func checkReport(path string) error {
	if info, err := os.Stat(path); err == nil && info.Size() > 0 {
		old, _ := text.ReadBytes(path, maxOldReport)
		if !bytes.Contains(old, []byte("<testsuite")) {
			return usagef("%s exists and is not a JUnit report, so it is left alone", path)
		}
	}
	return checkFolderOf(path)
}

type junitNote struct {
	Message string `xml:"message,attr"`
}

type junitCase struct {
	Name    string     `xml:"name,attr"`
	Class   string     `xml:"classname,attr"`
	Seconds string     `xml:"time,attr"`
	Failure *junitNote `xml:"failure"`
	Error   *junitNote `xml:"error"`
	Skipped *junitNote `xml:"skipped"`
	Out     string     `xml:"system-out,omitempty"`
}

type junitSuite struct {
	XMLName  xml.Name    `xml:"testsuite"`
	Name     string      `xml:"name,attr"`
	Tests    int         `xml:"tests,attr"`
	Failures int         `xml:"failures,attr"`
	Errors   int         `xml:"errors,attr"`
	Skipped  int         `xml:"skipped,attr"`
	Cases    []junitCase `xml:"testcase"`
}

// writeJUnit adds a case for stopped, if the run ended early, so that the report cannot look green.
func (a *app) writeJUnit(path string, results []conform.Result, stopped error) error {
	suite := junitSuite{Name: "nfcsec conform"}
	for _, r := range results {
		seen := text.Escape(r.Seen)
		c := junitCase{Name: r.Name, Class: r.Group, Seconds: fmt.Sprintf("%.3f", r.Took.Seconds()),
			Out: fmt.Sprintf("%s (%s); sent %s; expected %s; saw %s", r.Clause, r.Basis, r.Sent, r.Expected, seen)}
		switch r.Outcome {
		case conform.Fail:
			c.Failure = &junitNote{fmt.Sprintf("expected %s; saw %s", r.Expected, seen)}
			suite.Failures++
		case conform.Skip:
			c.Skipped = &junitNote{seen}
			suite.Skipped++
		}
		suite.Cases = append(suite.Cases, c)
	}
	if stopped != nil {
		note := &junitNote{text.Escape(stopped.Error())}
		suite.Cases = append(suite.Cases, junitCase{Name: "run", Class: "run", Seconds: "0", Error: note})
		suite.Errors++
	}
	suite.Tests = len(suite.Cases)
	body, err := xml.MarshalIndent(suite, "", "  ")
	if err != nil {
		return err
	}
	report := slices.Concat([]byte(xml.Header), body, []byte("\n"))
	if path == "-" {
		_, err = a.stdout.Write(report)
		return err
	}
	return safefile.Replace(path, report, 0o666)
}
