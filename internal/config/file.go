package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/cast"
	"github.com/spf13/viper"

	"nfcsec/internal/text"
)

const (
	fileVersion = "1"
	maxFile     = 64 << 10
)

// defaultFile returns the settings file in the user's configuration folder, if there is one.
func defaultFile() (string, error) {
	dir, err := os.UserConfigDir()
	if err != nil {
		return "", nil //nolint:nilerr // a user without that folder has no settings file
	}
	var found string
	for _, name := range []string{"config.yaml", "config.yml", "config.toml"} {
		candidate := filepath.Join(dir, "nfcsec", name)
		if _, err := os.Stat(candidate); err != nil {
			continue
		}
		if found != "" {
			return "", fmt.Errorf("there are two settings files, %s and %s; keep one", found, candidate)
		}
		found = candidate
	}
	return found, nil
}

// section is the settings at the top of the file, or in one profile.
type section map[string]Value

// readFile returns the stored settings, with the profile's over the rest.
func (c *Config) readFile(name, profile string) (_ section, err error) {
	defer func() {
		if err != nil && !errors.Is(err, ErrInvalid) {
			err = fmt.Errorf("%w: %w", ErrInvalid, err)
		}
	}()
	if name == "" {
		name, err = defaultFile()
		if err != nil {
			return nil, err
		}
	}
	if name == "" {
		if profile != "" {
			return nil, fmt.Errorf("there is no settings file to take profile %q from; name one with --config", profile)
		}
		return nil, nil
	}
	c.File = name
	v, err := parseFile(name)
	if err != nil {
		return nil, err
	}
	if version := v.GetString("version"); version != "" && version != fileVersion {
		return nil, fmt.Errorf("%s has version %q, and this release reads version %s; upgrade nfcsec", name, version, fileVersion)
	}
	c.Profile = strings.ToLower(cmp.Or(profile, v.GetString("profile")))
	top, profiles, err := readSections(v, name)
	if err != nil {
		return nil, err
	}
	if c.Profile == "" {
		return top, nil
	}
	chosen, ok := profiles[c.Profile]
	if !ok {
		return nil, fmt.Errorf("%s has no profile %q; its profiles are %q", name, c.Profile, slices.Sorted(maps.Keys(profiles)))
	}
	maps.Copy(top, chosen)
	return top, nil
}

// nesting joins nested keys. It is not a dot, which a profile's name may have.
const nesting = "\x00"

var looksLikeTOML = regexp.MustCompile(`(?m)^\s*(\[[\w."-]+\]|[\w-]+\s*=)`)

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

func parseFile(name string) (*viper.Viper, error) {
	content, err := text.ReadFile(name, maxFile)
	if err != nil {
		return nil, err
	}
	format := fileFormat(name, content)
	codecs := viper.NewCodecRegistry()
	_ = codecs.RegisterCodec("yaml", asTyped{}) // it cannot fail
	v := viper.NewWithOptions(viper.KeyDelimiter(nesting), viper.WithDecoderRegistry(codecs))
	v.SetConfigType(format)
	// Text that is pasted from a web page is often spaced with no-break spaces.
	content = strings.ReplaceAll(content, "\u00a0", " ")
	if err := v.ReadConfig(strings.NewReader(content)); err != nil {
		cause := cmp.Or(errors.Unwrap(err), err).Error()
		if e, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := e.Position()
			cause = fmt.Sprintf("line %d: %s", line, cause)
		}
		if format == "yaml" && strings.Contains(content, "\n\t") {
			cause += "; YAML is indented with spaces, never tabs"
		}
		return nil, fmt.Errorf("%s is not valid %s: %s", name, strings.ToUpper(format), strings.Join(strings.Fields(cause), " "))
	}
	return v, nil
}

// readSections checks every profile, so that a mistake shows before the day that it is needed.
func readSections(v *viper.Viper, name string) (top section, profiles map[string]section, err error) {
	top = section{}
	profiles = map[string]section{}
	for profile := range v.GetStringMap("profiles") {
		profiles[profile] = section{}
	}
	for _, full := range slices.Sorted(slices.Values(v.AllKeys())) {
		parts := strings.Split(full, nesting)
		underProfiles := parts[0] == "profiles"
		emptyProfile := underProfiles && len(parts) <= 2 && v.Get(full) == nil
		if full == "version" || full == "profile" || emptyProfile {
			continue
		}
		into := top
		value := Value{Source: FromFile, Where: name}
		if underProfiles && len(parts) > 2 {
			into = profiles[parts[1]]
			value = Value{Source: FromProfile, Where: fmt.Sprintf("%s, profile %s", name, parts[1])}
			parts = parts[2:]
		}
		s := lookup(normalize(parts[0]))
		switch {
		case s == nil || into == nil:
			return nil, nil, unknownKey(value.Where, parts)
		case len(parts) > 1:
			return nil, nil, fmt.Errorf("%s: %s takes a value, and not settings of its own", value.Where, s.key)
		case v.Get(full) == nil:
			continue
		case into[s.key].Source != "":
			return nil, nil, fmt.Errorf("%s: %s is set twice", value.Where, s.key)
		}
		value.Texts, err = s.fileTexts(v, full, filepath.Dir(name))
		if err != nil {
			return nil, nil, fmt.Errorf("%s: %w", value.Where, err)
		}
		if err := s.set(new(Config), value); err != nil {
			return nil, nil, err
		}
		into[s.key] = value
	}
	return top, profiles, nil
}

func unknownKey(where string, parts []string) error {
	key := normalize(parts[0])
	suggestion := Closest(key, append(Keys(), "version", "profile"))
	if len(parts) > 1 && Closest(key, []string{"profiles"}) != "" {
		suggestion = "profiles"
	}
	switch {
	case key == "profiles":
		return fmt.Errorf("%s: profiles must hold names, each with its settings", where)
	case suggestion == "" || suggestion == key:
		return fmt.Errorf("%s: unknown key %q; \"nfcsec config show\" lists the keys", where, parts[0])
	}
	return fmt.Errorf("%s: unknown key %q; did you mean %q?", where, parts[0], suggestion)
}

// fileTexts returns a key's values as text, with paths taken from the file's own folder.
func (s *setting) fileTexts(v *viper.Viper, key, dir string) ([]string, error) {
	one, err := cast.ToStringE(v.Get(key))
	texts := []string{one}
	if err != nil && s.shape.repeats() {
		texts, err = cast.ToStringSliceE(v.Get(key))
	}
	if err != nil {
		return nil, fmt.Errorf("%s takes one plain value", s.key)
	}
	texts = slices.DeleteFunc(texts, func(t string) bool { return strings.TrimSpace(t) == "" })
	for i := range texts {
		texts[i] = strings.TrimSpace(texts[i])
		if s.shape == path || s.shape == paths {
			texts[i] = resolvePath(texts[i], dir)
		}
	}
	return texts, nil
}

// resolvePath takes a relative path from dir, and one that begins with ~/ from the user's home.
func resolvePath(name, dir string) string {
	if name == "-" || filepath.IsAbs(name) {
		return name
	}
	if rest, ok := strings.CutPrefix(filepath.ToSlash(name), "~/"); ok {
		home, _ := os.UserHomeDir()
		return filepath.Join(home, rest)
	}
	return filepath.Join(dir, name)
}
