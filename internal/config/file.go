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
	var found []string
	if dir, err := os.UserConfigDir(); err == nil {
		for _, name := range []string{"config.yaml", "config.yml", "config.toml"} {
			if _, err := os.Stat(filepath.Join(dir, "nfcsec", name)); err == nil {
				found = append(found, filepath.Join(dir, "nfcsec", name))
			}
		}
	}
	if len(found) > 1 {
		return "", fmt.Errorf("there are two settings files, %s and %s; keep one", found[0], found[1])
	}
	return strings.Join(found, ""), nil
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
	}
	if name == "" {
		if err == nil && profile != "" {
			err = fmt.Errorf("there is no settings file to take profile %q from; name one with --config", profile)
		}
		return nil, err
	}
	c.File = name
	v, err := parseFile(name)
	if err != nil {
		return nil, err
	}
	if version := v.GetString("version"); version != "" && version != fileVersion {
		return nil, fmt.Errorf("%s has version %q, and this release reads version %s; upgrade nfcsec", name, version, fileVersion)
	}
	top, profiles, err := readSections(v, name)
	if c.Profile = strings.ToLower(cmp.Or(profile, v.GetString("profile"))); err != nil || c.Profile == "" {
		return top, err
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

func parseFile(name string) (*viper.Viper, error) {
	content, err := text.ReadFile(name, maxFile)
	if err != nil {
		return nil, err
	}
	format := "yaml"
	if ext := strings.ToLower(filepath.Ext(name)); ext == ".toml" || ext != ".yaml" && ext != ".yml" && looksLikeTOML.MatchString(content) {
		format = "toml"
	}
	codecs := viper.NewCodecRegistry()
	_ = codecs.RegisterCodec("yaml", asTyped{}) // it cannot fail
	v := viper.NewWithOptions(viper.KeyDelimiter(nesting), viper.WithDecoderRegistry(codecs))
	v.SetConfigType(format)
	// Text that is pasted from a web page is often spaced with no-break spaces.
	if err := v.ReadConfig(strings.NewReader(strings.ReplaceAll(content, "\u00a0", " "))); err != nil {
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
	top, profiles = section{}, map[string]section{}
	for profile := range v.GetStringMap("profiles") {
		profiles[profile] = section{}
	}
	for _, full := range slices.Sorted(slices.Values(v.AllKeys())) {
		parts, into, value := strings.Split(full, nesting), top, Value{Source: FromFile, Where: name}
		if full == "version" || full == "profile" || parts[0] == "profiles" && len(parts) <= 2 && v.Get(full) == nil {
			continue
		}
		if parts[0] == "profiles" && len(parts) > 2 {
			into, value = profiles[parts[1]], Value{Source: FromProfile, Where: fmt.Sprintf("%s, profile %s", name, parts[1])}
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
		if value.Texts, err = s.fileTexts(v, full, filepath.Dir(name)); err != nil {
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
	if err != nil && (s.shape == list || s.shape == paths) {
		texts, err = cast.ToStringSliceE(v.Get(key))
	}
	if err != nil {
		return nil, fmt.Errorf("%s takes one plain value", s.key)
	}
	texts = slices.DeleteFunc(texts, func(t string) bool { return strings.TrimSpace(t) == "" })
	for i, t := range texts {
		if t = strings.TrimSpace(t); (s.shape == path || s.shape == paths) && t != "-" && !filepath.IsAbs(t) {
			base := dir
			if rest, ok := strings.CutPrefix(filepath.ToSlash(t), "~/"); ok {
				base, _ = os.UserHomeDir()
				t = rest
			}
			t = filepath.Join(base, t)
		}
		texts[i] = t
	}
	return texts, nil
}
