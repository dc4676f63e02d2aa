package store

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"slices"

	"golang.org/x/sys/unix"
)

// copiesACLs says whether readACL and writeACL work on this system.
const copiesACLs = true

// An acl is a POSIX access ACL as Linux keeps it: a version, and then entries of a tag, rights and an
// ID, all little-endian.
type acl []byte

const (
	aclAttribute  = "system.posix_acl_access"
	aclHeaderSize = 4
	aclEntrySize  = 8

	aclTagOwner = 0x01
	aclTagMask  = 0x10
	aclTagOther = 0x20
)

// meansNoACL reports whether err says that a file has no ACL, or that its file system has none.
func meansNoACL(err error) bool {
	return errors.Is(err, unix.ENODATA) || errors.Is(err, unix.EOPNOTSUPP)
}

// readACL returns nil for a file that has none.
func readACL(f Handle) (acl, error) {
	size, err := unix.Fgetxattr(int(f.Fd()), aclAttribute, nil)
	if meansNoACL(err) {
		return nil, nil
	}
	if err != nil || size == 0 {
		return nil, err
	}
	list := make(acl, size)
	size, err = unix.Fgetxattr(int(f.Fd()), aclAttribute, list)
	if err != nil {
		return nil, err
	}
	return list[:size], nil
}

// writeACL gives a file an ACL and a mode in one step. With nil, it only removes the file's ACL.
func writeACL(f Handle, list acl, mode fs.FileMode) error {
	if list != nil {
		return unix.Fsetxattr(int(f.Fd()), aclAttribute, list.withMode(mode), 0)
	}
	inherited, err := readACL(f)
	if err != nil || inherited == nil {
		return err
	}
	return unix.Fremovexattr(int(f.Fd()), aclAttribute)
}

// withMode returns the ACL as chmod would leave it.
func (list acl) withMode(mode fs.FileMode) acl {
	if len(list) < aclHeaderSize {
		return list // which Linux refuses
	}
	list = slices.Clone(list)
	rights := map[uint16]fs.FileMode{aclTagOwner: mode >> 6, aclTagMask: mode >> 3, aclTagOther: mode}
	for entry := list[aclHeaderSize:]; len(entry) >= aclEntrySize; entry = entry[aclEntrySize:] {
		if bits, inMode := rights[binary.LittleEndian.Uint16(entry)]; inMode {
			binary.LittleEndian.PutUint16(entry[2:], uint16(bits&0o7))
		}
	}
	return list
}
