//go:build !linux

package store

import "io/fs"

// copiesACLs says whether readACL and writeACL work on this system. Here a file gets a folder's ACL
// only by being made in it.
const copiesACLs = false

type acl []byte

func readACL(Handle) (acl, error) { return nil, nil }

func writeACL(Handle, acl, fs.FileMode) error { return nil }
