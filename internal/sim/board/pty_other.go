//go:build !linux

package board

import "errors"

// Plug needs Linux, whose ptys show the speed that the other side has set.
func (b *Board) Plug(string) (unplug func(), err error) {
	return nil, errors.New("a simulated serial board needs Linux")
}
