package pki

import (
	"os"
	"path/filepath"
)

// DefaultStoreDir is the folder of this user's paired devices, or empty if the user has no
// configuration folder.
func DefaultStoreDir() string {
	dir, err := os.UserConfigDir()
	if err != nil {
		return ""
	}
	return filepath.Join(dir, "nfcsec")
}
