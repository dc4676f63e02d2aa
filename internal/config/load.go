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
	global := func(key string) string {
		value, _ := cmd.Flags().GetString(key)
		return cmp.Or(value, env[variable(key)])
	}
	c := &Config{Warnings: misspeltVariables(env)}
	stored, firstErr := c.readFile(global("config"), global("profile"))
	values := map[string]Value{}
	for _, s := range settings {
		values[s.key] = s.strongestValue(cmd, env, stored)
		if values[s.key].Source == FromFlag {
			c.Flags = append(c.Flags, s.key)
		}
	}
	if cmd.Flags().Lookup("peer") != nil {
		preferPairing(values)
	}
	for _, s := range settings {
		v := values[s.key]
		v.Key = s.key
		c.Values = append(c.Values, v)
		err := s.set(c, v)
		if firstErr == nil {
			firstErr = err
		}
	}
	c.completeCredentials()
	return c, firstErr
}

// ownVariables returns the NFCSEC_* variables that are not blank.
func ownVariables(environ []string) map[string]string {
	env := map[string]string{}
	for _, pair := range environ {
		name, value, _ := strings.Cut(pair, "=")
		value = strings.TrimSpace(value)
		if strings.HasPrefix(name, envPrefix) && value != "" {
			env[name] = value
		}
	}
	return env
}

// strongestValue returns the setting's flag, or else its variable, its stored value or its default.
func (s *setting) strongestValue(cmd *cobra.Command, env map[string]string, stored section) Value {
	if flag := cmd.Flags().Lookup(s.key); flag != nil && flag.Changed {
		// A command may have a flag of its own under a setting's name.
		if given, isSetting := flag.Value.(*flagValue); isSetting {
			return Value{Texts: given.texts, Source: FromFlag, Where: "--" + s.key}
		}
	}
	if text, ok := env[variable(s.key)]; ok {
		texts := []string{text}
		if s.shape == paths {
			texts = filepath.SplitList(text)
		}
		return Value{Texts: texts, Source: FromVariable, Where: variable(s.key)}
	}
	if v := stored[s.key]; len(v.Texts) > 0 { // a profile can unset a key by leaving it empty
		return v
	}
	return s.unset()
}

func (s *setting) unset() Value { return Value{Texts: strings.Fields(s.fallback), Source: FromDefault} }

func (s *setting) set(c *Config, v Value) error {
	texts := v.Texts
	if s.shape == list {
		texts = strings.FieldsFunc(strings.Join(texts, ","), func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
	}
	// An empty flag is most likely an unset shell variable, and must not quietly drop a credential.
	empty := len(texts) == 0 || slices.Contains(texts, "")
	if empty && v.Source == FromFlag {
		return fmt.Errorf("%w: %s is empty; give it a value or leave it out", ErrInvalid, v.Where)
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
		key := normalize(strings.TrimPrefix(name, envPrefix))
		suggestion := Closest(key, known)
		if suggestion != "" && variable(suggestion) != name {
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
