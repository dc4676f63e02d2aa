//go:build unix && !linux

package serial

func (claim) exclusive() bool   { return false }
func (claim) confirm(int) error { return nil }
