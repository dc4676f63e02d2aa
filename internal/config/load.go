package config

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/agnivade/levenshtein"
	"github.com/spf13/cobra"
)

const envPrefix = "NFCSEC_"

func variable(key string) string {
	return envPrefix + strings.ToUpper(strings.ReplaceAll(key, "-", "_"))
}

// Load reads the settings for a command whose flags are parsed. environ is as from os.Environ.
// Even with an error it returns what it could read, so that the error can be shown as asked.
func Load(cmd *cobra.Command, environ []string) (*Config, error) {
	env := ownVariables(environ)
	c := &Config{Warnings: misspeltVariables(env)}
	c.meetsPeer = cmd.Flags().Lookup("peer") != nil
	c.values = map[string]Value{}
	c.warned = map[string]bool{}

	stored, firstErr := c.readStored(cmd, env)
	for _, s := range settings {
		c.values[s.key] = c.strongestValue(&s, s.givenValues(cmd, env, stored))
	}
	if c.meetsPeer {
		c.preferPairing()
	}
	for _, s := range settings {
		firstErr = cmp.Or(firstErr, s.set(c, c.values[s.key]))
	}
	if c.meetsPeer {
		c.preferCredentials()
	} else {
		c.warnOfOmissions(cmd)
	}
	for _, s := range settings {
		c.Values = append(c.Values, c.values[s.key])
	}
	c.completeCredentials()
	return c, firstErr
}

// warnOfOmissions is for a command that meets no peer. It warns of those that may concern its flags.
func (c *Config) warnOfOmissions(cmd *cobra.Command) {
	for _, o := range c.omissions {
		concerns := o.key == "" || cmd.LocalFlags().Lookup(o.key) != nil
		if concerns && !o.harmlessIfAuthenticated {
			c.Warnings = append(c.Warnings, o.message)
		}
	}
}

// ownVariables returns the NFCSEC_* variables, without the space around their values. It includes
// those in lower case, which count for nothing but a warning.
func ownVariables(environ []string) map[string]string {
	env := map[string]string{}
	for _, pair := range environ {
		name, value, _ := strings.Cut(pair, "=")
		if strings.HasPrefix(strings.ToUpper(name), envPrefix) {
			env[name] = strings.TrimSpace(value)
		}
	}
	return env
}

// readStored reads the file and the profile that the flags or variables choose.
func (c *Config) readStored(cmd *cobra.Command, env map[string]string) ([]section, error) {
	name, nameErr := c.selector(cmd, env, "config")
	profile, profileErr := c.selector(cmd, env, "profile")
	if err := cmp.Or(nameErr, profileErr); err != nil {
		return nil, err
	}
	return c.readFile(name, profile)
}

// selector returns the flag or else the variable of "config" or "profile", or "" if there is neither.
func (c *Config) selector(cmd *cobra.Command, env map[string]string, key string) (string, error) {
	if flag := cmd.Flags().Lookup(key); flag != nil && flag.Changed {
		if flag.Value.String() == "" {
			return "", emptyFlagError("--" + key)
		}
		return flag.Value.String(), nil
	}
	value, isSet := env[variable(key)]
	if isSet && value == "" {
		c.omitBlank(Value{Key: key, Source: FromVariable, Where: variable(key)})
	}
	return value, nil
}

// emptyFlagError is for what is most likely an unset shell variable, which must not quietly drop a credential.
func emptyFlagError(flag string) error {
	return fmt.Errorf("%w: %s is empty; give it a value or leave it out", ErrInvalid, flag)
}

// givenValues returns the setting's value in each source that has one, the strongest first.
func (s *setting) givenValues(cmd *cobra.Command, env map[string]string, stored []section) (given []Value) {
	if flag := cmd.Flags().Lookup(s.key); flag != nil && flag.Changed {
		// A command may have a flag of its own under a setting's name.
		if value, isSetting := flag.Value.(*flagValue); isSetting {
			given = append(given, Value{Key: s.key, Texts: value.texts, Source: FromFlag, Where: "--" + s.key})
		}
	}
	if text, isSet := env[variable(s.key)]; isSet {
		value := Value{Key: s.key, Source: FromVariable, Where: variable(s.key), null: text == ""}
		if s.shape == paths {
			value.Texts = filepath.SplitList(text)
		} else if text != "" {
			value.Texts = []string{text}
		}
		given = append(given, value)
	}
	for _, section := range stored {
		if value, isSet := section[s.key]; isSet {
			given = append(given, value)
		}
	}
	return given
}

// strongestValue returns the first of the given values that is not blank, or else the default. It
// notes what is passed over on the way.
func (c *Config) strongestValue(s *setting, given []Value) Value {
	for i, v := range given {
		weaker := slices.DeleteFunc(slices.Clone(given[i+1:]), func(w Value) bool { return len(w.Texts) == 0 })
		if len(v.Texts) > 0 {
			c.noteLosses(s, v, weaker)
			return v
		}
		// A profile can unset a key of the file with an empty text or list.
		if !v.null && len(weaker) > 0 {
			c.noteLosses(s, v, weaker)
			break
		}
		c.omitBlank(v)
	}
	return s.unset()
}

// noteLosses notes a credential that is lost when v takes the place of the weaker values.
func (c *Config) noteLosses(s *setting, v Value, weaker []Value) {
	if v.blankItem && len(v.Texts) > 0 && s.shape == paths {
		c.omit(omission{key: v.Key, message: fmt.Sprintf("%s has a blank item; give it a value or remove it", v.name())})
	}
	names := func(w Value) bool {
		if s.shape == toggle {
			return w.isOn()
		}
		return len(w.Texts) > 0
	}
	if lost := slices.IndexFunc(weaker, names); lost >= 0 && !names(v) {
		c.omitOverridden(weaker[lost], v)
	}
}

func (s *setting) unset() Value {
	return Value{Key: s.key, Texts: strings.Fields(s.fallback), Source: FromDefault}
}

func (s *setting) set(c *Config, v Value) error {
	texts := v.Texts
	if s.shape == list {
		texts = strings.FieldsFunc(strings.Join(texts, ","), func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
	}
	empty := len(texts) == 0 || slices.Contains(texts, "")
	if empty && v.Source == FromFlag {
		return emptyFlagError(v.Where)
	}
	for _, text := range texts {
		if err := s.apply(c, text); err != nil {
			where := v.Where
			if v.Source == FromFile || v.Source == FromProfile {
				where += ": " + s.key
			}
			return fmt.Errorf("%w: %s is %q: %w", ErrInvalid, where, text, err)
		}
	}
	return nil
}

func misspeltVariables(env map[string]string) (warnings []string) {
	known := append(Keys(), "config", "profile")
	for _, name := range slices.Sorted(maps.Keys(env)) {
		key := normalize(strings.TrimPrefix(strings.ToUpper(name), envPrefix))
		suggestion := Closest(key, known)
		if env[name] != "" && suggestion != "" && variable(suggestion) != name {
			warnings = append(warnings, fmt.Sprintf("%s is not a setting; did you mean %s?", name, variable(suggestion)))
		}
	}
	return warnings
}

func normalize(key string) string {
	return strings.NewReplacer("_", "-", " ", "-").Replace(strings.ToLower(strings.TrimSpace(key)))
}

// Closest returns the known word that word most likely stands for, or "" if none is near.
func Closest(word string, known []string) (suggestion string) {
	best := min(3, (len(word)+2)/2)
	for _, k := range known {
		distance := levenshtein.ComputeDistance(word, k)
		if len(word) > 2 && strings.HasPrefix(k, word) {
			distance = min(distance, 1)
		} else if len(k) > 3 && strings.HasPrefix(word, k) {
			distance = min(distance, 2)
		}
		if distance < best {
			best = distance
			suggestion = k
		}
	}
	return suggestion
}
