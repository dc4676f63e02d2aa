package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"nfcsec/internal/safefile"
)

var fileNames = []string{"config.yaml", "config.yml", "config.toml"}

// defaultFile returns the settings file in the user's configuration folder, if there is one. Where
// it cannot tell, that is an omission.
func (c *Config) defaultFile() (string, error) {
	dir, err := os.UserConfigDir()
	if err != nil {
		c.omitConfigDir(err)
		return "", nil
	}
	dir = filepath.Join(dir, "nfcsec")
	if err := checkFolder(dir); err != nil {
		c.omitFile(err)
		return "", nil
	}
	var found string
	for _, name := range fileNames {
		candidate := filepath.Join(dir, name)
		exists, err := reach(candidate)
		if err != nil {
			c.omitFile(err)
		}
		if errors.Is(err, fs.ErrPermission) && found == "" && !isLink(candidate) {
			return "", nil // the folder cannot be searched, so the other names fare no better
		}
		if !exists {
			continue
		}
		if found != "" {
			return "", fmt.Errorf("there are two settings files, %s and %s; keep one", found, candidate)
		}
		found = candidate
	}
	if found == "" {
		c.omitMisnamed(dir)
	}
	return found, nil
}

func isLink(name string) bool {
	_, err := os.Readlink(name)
	return err == nil
}

// reach reports whether a file exists. It fails if there may be one that is out of reach.
func reach(name string) (exists bool, err error) {
	_, err = os.Stat(name)
	absent := errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
	switch {
	case err == nil:
		return true, nil
	case !absent:
		return false, fmt.Errorf("%s: %w", name, safefile.Cause(err))
	case isLink(name):
		return false, fmt.Errorf("%s is a link to something that is gone", name)
	}
	return false, nil
}

// checkFolder fails if the folder of the settings is a file, or lies behind a broken link.
func checkFolder(dir string) error {
	if info, err := os.Stat(dir); err == nil && !info.IsDir() {
		return fmt.Errorf("%s is a file, and should be a folder that holds %s", dir, fileNames[0])
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if exists, err := reach(dir); exists || err != nil {
			return err
		}
	}
	return nil
}

// omitFile notes a settings file that cannot be reached or read.
func (c *Config) omitFile(cause error) {
	c.omit(omission{message: fmt.Sprintf("the settings cannot be read: %v; repair that, or name a file with --config", cause), mayHideCredential: true})
}

// omitMisnamed notes a file such as Config.yaml, or Notepad's config.yaml.txt.
func (c *Config) omitMisnamed(dir string) {
	entries, _ := os.ReadDir(dir) // without a list there is no name to complain of
	for _, entry := range entries {
		meant := strings.TrimSuffix(strings.ToLower(entry.Name()), ".txt")
		if meant != entry.Name() && slices.Contains(fileNames, meant) {
			message := fmt.Sprintf("%s is not read; rename it to %s", filepath.Join(dir, entry.Name()), meant)
			c.omit(omission{message: message, mayHideCredential: true})
		}
	}
}

// omitConfigDir notes that the environment names no configuration folder. That is usual for a
// service, so it is grave only if a settings file lies where the folder would be.
func (c *Config) omitConfigDir(cause error) {
	for _, dir := range likelyConfigDirs() {
		for _, name := range fileNames {
			candidate := filepath.Join(dir, "nfcsec", name)
			if exists, _ := reach(candidate); exists {
				c.omit(omission{message: fmt.Sprintf("%s is not read, because %v; name it with --config", candidate, cause), mayHideCredential: true})
				return
			}
		}
	}
	c.omit(omission{key: "config", message: fmt.Sprintf("no settings file is read, because %v; name one with --config", cause), harmlessIfAuthenticated: true})
}

func likelyConfigDirs() (dirs []string) {
	if relative := os.Getenv("XDG_CONFIG_HOME"); relative != "" {
		dirs = append(dirs, relative)
	}
	home := homeDir()
	if home == "" {
		return dirs
	}
	for _, dir := range []string{".config", "Library/Application Support", "AppData/Roaming"} {
		dirs = append(dirs, filepath.Join(home, dir))
	}
	return dirs
}

// homeDir asks the account's entry if the environment names no home. It is empty if there is none.
func homeDir() string {
	if home, err := os.UserHomeDir(); err == nil {
		return home
	}
	if account, err := user.Current(); err == nil {
		return account.HomeDir
	}
	return ""
}
