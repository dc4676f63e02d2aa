package config

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/spf13/cast"
	"github.com/spf13/viper"

	"nfcsec/internal/text"
)

const (
	fileVersion = "1"
	maxFile     = 64 << 10
)

// section is the settings at the top of the file, or in one profile.
type section map[string]Value

// readFile returns the chosen profile, if there is one, and then the top of the file.
func (c *Config) readFile(name, profile string) (_ []section, err error) {
	defer func() {
		if err != nil && !errors.Is(err, ErrInvalid) {
			err = fmt.Errorf("%w: %w", ErrInvalid, err)
		}
	}()
	named := name != ""
	if !named {
		name, err = c.defaultFile()
		if err != nil {
			return nil, err
		}
	}
	if name == "" {
		if profile != "" {
			return nil, c.noFileError(profile)
		}
		return nil, nil
	}
	raw, err := text.ReadBytes(name, maxFile)
	// A session that has its credential from elsewhere can do without a file that nobody asked for.
	dispensable := c.meetsPeer && !named && profile == "" && !errors.Is(err, text.ErrTooLarge)
	if err != nil && dispensable {
		c.omitFile(err)
		return nil, nil
	}
	c.File = name
	if err != nil {
		return nil, err
	}
	content, err := text.DecodeCommentLines(raw, "#")
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return c.readContent(content, profile)
}

func (c *Config) noFileError(profile string) error {
	if i := slices.IndexFunc(c.omissions, func(o omission) bool { return o.mayHideCredential }); i >= 0 {
		return fmt.Errorf("profile %q is out of reach: %s", profile, c.omissions[i].message)
	}
	return fmt.Errorf("there is no settings file to take profile %q from; name one with --config", profile)
}

func (c *Config) readContent(content, profile string) ([]section, error) {
	v, unreadParts, err := parse(c.File, content)
	if err != nil {
		return nil, err
	}
	if version := v.GetString("version"); version != "" && version != fileVersion {
		return nil, fmt.Errorf("%s has version %q, and this release reads version %s; upgrade nfcsec", c.File, version, fileVersion)
	}
	if profile == "" {
		profile = c.storedProfile(v)
	}
	c.Profile = strings.ToLower(profile)
	for _, part := range unreadParts {
		inUse := part.profile == "" || part.profile == c.Profile
		c.omit(omission{message: c.File + ": " + part.what, mayHideCredential: inUse})
	}
	top, profiles, err := readSections(v, c.File)
	if err != nil {
		return nil, err
	}
	if c.Profile == "" {
		return []section{top}, nil
	}
	chosen, ok := profiles[c.Profile]
	if !ok {
		return nil, fmt.Errorf("%s has no profile %q; its profiles are %q", c.File, c.Profile, slices.Sorted(maps.Keys(profiles)))
	}
	if len(chosen) == 0 {
		c.omit(omission{message: fmt.Sprintf("profile %s in %s is empty", c.Profile, c.File), harmlessIfAuthenticated: true})
	}
	return []section{chosen, top}, nil
}

// storedProfile returns the profile that the file itself chooses, if any.
func (c *Config) storedProfile(v *viper.Viper) string {
	if !slices.Contains(v.AllKeys(), "profile") {
		return ""
	}
	profile, err := cast.ToStringE(v.Get("profile"))
	if err != nil {
		c.omit(omission{message: fmt.Sprintf("profile in %s is not read; it takes one name", c.File), mayHideCredential: true})
	} else if profile == "" && len(v.GetStringMap("profiles")) > 0 {
		c.omitBlank(Value{Key: "profile", Source: FromFile, Where: c.File})
	}
	return profile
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
		if s == nil || into == nil {
			return nil, nil, unknownKey(value.Where, parts)
		}
		if len(parts) > 1 {
			return nil, nil, fmt.Errorf("%s: %s takes a value, and not settings of its own", value.Where, s.key)
		}
		value.Key = s.key
		if err := s.readValue(&value, v, full, filepath.Dir(name)); err != nil {
			return nil, nil, fmt.Errorf("%s: %w", value.Where, err)
		}
		if err := s.set(new(Config), value); err != nil {
			return nil, nil, err
		}
		if err := into.add(value); err != nil {
			return nil, nil, err
		}
	}
	return top, profiles, nil
}

// add stores a value. Of two spellings of one key, one may be null.
func (s section) add(v Value) error {
	earlier, twice := s[v.Key]
	switch {
	case !twice || earlier.null:
		s[v.Key] = v
	case !v.null:
		return fmt.Errorf("%s: %s is set twice", v.Where, v.Key)
	}
	return nil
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

// readValue gives value the texts of a key, with paths taken from the file's own folder.
func (s *setting) readValue(value *Value, v *viper.Viper, key, dir string) error {
	value.null = v.Get(key) == nil
	one, err := cast.ToStringE(v.Get(key))
	texts := []string{one}
	if err != nil && s.shape.repeats() {
		texts, err = cast.ToStringSliceE(v.Get(key))
	}
	if err != nil {
		return fmt.Errorf("%s takes one plain value", s.key)
	}
	for _, item := range texts {
		item = strings.TrimSpace(item)
		if item == "" {
			value.blankItem = true
			continue
		}
		if s.shape == path || s.shape == paths {
			item, err = resolvePath(item, dir)
			if err != nil {
				return fmt.Errorf("%s: %w", s.key, err)
			}
		}
		value.Texts = append(value.Texts, item)
	}
	return nil
}

// comesFromEscape reports whether r is what an escape such as \n or YAML's \P or \_ stands for.
func comesFromEscape(r rune) bool {
	return unicode.IsControl(r) || r == '\u00a0' || r == '\u2028' || r == '\u2029'
}

// resolvePath takes a relative path from dir, and one that begins with ~/ from the user's home.
func resolvePath(name, dir string) (string, error) {
	if strings.ContainsFunc(name, comesFromEscape) {
		return "", fmt.Errorf("the path %q has a control character; %s", name, backslashAdvice)
	}
	if name == "-" || filepath.IsAbs(name) {
		return name, nil
	}
	rest, inHome := strings.CutPrefix(filepath.ToSlash(name), "~/")
	if !inHome {
		return filepath.Join(dir, name), nil
	}
	home := homeDir()
	if home == "" {
		return "", fmt.Errorf("this user has no home for the path %q; write it in full", name)
	}
	return filepath.Join(home, rest), nil
}
