package transfer

import (
	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/store"
	"nfcsec/internal/transfer/wire"
)

// These names are defined and described in the packages below, and repeated here so that a caller
// needs only this one.

type (
	Item    = item.Item
	Kind    = item.Kind
	Digest  = item.Digest
	Partial = store.Partial
)

const (
	File   = item.File
	Folder = item.Folder
	Stream = item.Stream
	Text   = item.Text

	MaxItems = item.MaxItems
	MaxName  = item.MaxName
	MaxNames = item.MaxNames
)

var (
	ErrFraming     = wire.ErrFraming
	ErrName        = item.ErrName
	ErrTooLarge    = item.ErrTooLarge
	ErrExists      = store.ErrExists
	ErrChangedHere = store.ErrChangedHere
	ErrStore       = store.ErrStore
	ErrUnfit       = store.ErrUnfit
)

// PrepareFolder is store.PrepareFolder.
func PrepareFolder(folder string) error { return store.PrepareFolder(folder) }

// Partials is store.Partials.
func Partials(folder string, remove bool) ([]Partial, error) { return store.Partials(folder, remove) }
