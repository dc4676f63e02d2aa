package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/viper"
	"go.yaml.in/yaml/v3"
)

// nesting joins nested keys. It is not a dot, which a profile's name may have.
const nesting = "\x00"

const backslashAdvice = "in double quotes a backslash begins an escape, so put a Windows path in single quotes"

var (
	looksLikeTOML = regexp.MustCompile(`(?m)^\s*(\[[\w."-]+\]|[\w-]+\s*=)`)
	// quotedWindowsPath is a value in double quotes that begins as C:\x, .\x or \\server\x does.
	// A path whose backslashes are already doubled does not match.
	quotedWindowsPath = regexp.MustCompile(`[:=\[,-]\s*"(?:[A-Za-z]:|\.\.?|~|\\\\[^\\"\n]+)\\(?:[^\\"\n][^"\n]*)?"`)
	quotedBackslash   = regexp.MustCompile(`"[^"\n]*\\`)
)

// fileFormat goes by the file's extension, or if that is not a known one, by its content.
func fileFormat(name, content string) string {
	switch strings.ToLower(filepath.Ext(name)) {
	case ".toml":
		return "toml"
	case ".yaml", ".yml":
		return "yaml"
	}
	if looksLikeTOML.MatchString(content) {
		return "toml"
	}
	return "yaml"
}

// unread is a part of a file that does not reach the settings.
type unread struct {
	profile string // that it lies in, if any
	what    string
}

// parse reads the content of a settings file, and lists the parts of it that were passed over.
func parse(name, content string) (*viper.Viper, []unread, error) {
	d := &decoder{format: fileFormat(name, content)}
	v := viper.NewWithOptions(viper.KeyDelimiter(nesting), viper.WithDecoderRegistry(d))
	v.SetConfigType(d.format)
	// Text that is pasted from a web page is often spaced with no-break spaces.
	content = strings.ReplaceAll(content, "\u00a0", " ")
	content = quotedWindowsPath.ReplaceAllStringFunc(content, func(path string) string {
		return strings.ReplaceAll(path, `\`, `\\`)
	})
	if err := v.ReadConfig(strings.NewReader(content)); err != nil {
		return nil, nil, fmt.Errorf("%s is not valid %s: %s", name, strings.ToUpper(d.format), syntaxFault(err, d.format, content))
	}
	return v, d.unread, nil
}

// syntaxFault puts a parser's error on one line, with its likely cause.
func syntaxFault(err error, format, content string) string {
	cause := cmp.Or(errors.Unwrap(err), err).Error()
	if e, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := e.Position()
		cause = fmt.Sprintf("line %d: %s", line, cause)
	}
	if format == "yaml" && strings.Contains(content, "\n\t") {
		cause += "; YAML is indented with spaces, never tabs"
	}
	if strings.Contains(content, "```") {
		cause += "; remove the lines with ```, which are Markdown"
	}
	if quotedBackslash.MatchString(content) {
		cause += "; " + backslashAdvice
	}
	return strings.Join(strings.Fields(cause), " ")
}

// decoder is a viper.Decoder that takes note of what viper and the parsers would drop in silence.
type decoder struct {
	format string
	unread []unread
}

func (d *decoder) Decoder(string) (viper.Decoder, error) { return d, nil }

func (d *decoder) Decode(b []byte, into map[string]any) (err error) {
	if d.format == "toml" {
		err = toml.Unmarshal(b, &into)
	} else {
		err = d.decodeYAML(b, into)
	}
	if err != nil {
		return err
	}
	d.checkKeys(into, nil)
	return nil
}

// passOver notes a part under the given keys, which are in lower case.
func (d *decoder) passOver(keys []string, format string, args ...any) {
	part := unread{what: fmt.Sprintf(format, args...)}
	if len(keys) > 1 && keys[0] == "profiles" {
		part.profile = keys[1]
	}
	d.unread = append(d.unread, part)
}

// decodeYAML reads the first document.
func (d *decoder) decodeYAML(b []byte, into map[string]any) error {
	documents := yaml.NewDecoder(bytes.NewReader(b))
	var first yaml.Node
	err := documents.Decode(&first)
	if errors.Is(err, io.EOF) {
		return nil
	}
	if err != nil {
		return err
	}
	d.checkRest(documents)
	markText(&first)
	return first.Decode(&into)
}

// checkRest notes anything but empty documents after the first. A line that is indented less than
// the first one also ends that document.
func (d *decoder) checkRest(documents *yaml.Decoder) {
	for {
		var document yaml.Node
		err := documents.Decode(&document)
		if errors.Is(err, io.EOF) {
			return
		}
		if err != nil {
			d.passOver(nil, "its end is not read (%v); check the indentation, and keep to one YAML document", err)
			return
		}
		if content := document.Content[0]; content.Tag != "!!null" {
			d.passOver(nil, `a second YAML document, at line %d, is not read; remove the "---" before it`, content.Line)
			return
		}
	}
}

// markText keeps every scalar as text. Otherwise the name 007 would become 7, the folder 2026-12-20
// a time, and the key null would vanish with its value.
func markText(n *yaml.Node) {
	for i, child := range n.Content {
		isKey := n.Kind == yaml.MappingNode && i%2 == 0
		isNullValue := child.Tag == "!!null" && !isKey
		if child.Kind == yaml.ScalarNode && !isNullValue && child.Tag != "!!merge" {
			child.Tag = "!!str"
		}
		markText(child)
	}
}

// checkKeys finds the keys that viper would drop: one of two that differ only in letter case, and
// one that holds an empty table.
func (d *decoder) checkKeys(table map[string]any, parents []string) {
	spellings := map[string]string{}
	for _, key := range slices.Sorted(maps.Keys(table)) {
		lower := strings.ToLower(key)
		keys := append(slices.Clip(parents), lower)
		if kept, twice := spellings[lower]; twice {
			d.passOver(keys, "%q is not read, because %q is the same key; keep one", key, kept)
			delete(table, key)
			continue
		}
		spellings[lower] = key
		inner, isTable := table[key].(map[string]any)
		if !isTable {
			continue
		}
		holdsProfiles := keys[0] == "profiles" && len(keys) <= 2
		switch {
		case len(inner) > 0 || holdsProfiles:
			d.checkKeys(inner, keys)
		case lookup(normalize(key)) != nil:
			table[key] = nil // it is a blank setting
		default:
			d.passOver(keys, "%q is empty, and is not a setting; remove it", key)
		}
	}
}
