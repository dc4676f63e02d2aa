//go:build linux || darwin

package pcsc

import "github.com/ebitengine/purego"

type char = byte

const wideSuffix = ""

func toC(s string) []char   { return []char(s) }
func fromC(s []char) string { return string(s) }

func openLibrary() (lookup func(symbol string) (uintptr, error), err error) {
	lib, err := purego.Dlopen(libraryPath, purego.RTLD_NOW|purego.RTLD_LOCAL)
	return func(symbol string) (uintptr, error) { return purego.Dlsym(lib, symbol) }, err
}
