//go:build unix && !linux

package safefile

import "os"

// copyACL does nothing: on these systems a new file takes its list from its folder.
func copyACL(*os.File, string) error { return nil }
