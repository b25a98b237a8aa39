// Package posixacl has the rules of POSIX access control lists, on the form that
// they have as extended attributes.
//
// A file's mode stands for three entries of its access ACL: the owner's, the
// mask and the others'. The mode counts, so chmod need not know of the ACL.
package posixacl

import (
	"encoding/binary"
	"errors"
	"slices"
)

// The names of the attributes.
const (
	Access  = "system.posix_acl_access"
	Default = "system.posix_acl_default"
)

// MaxSize is the longest attribute that every kernel can read: one of the smallest pages.
const MaxSize = 4 << 10

// Tag says whom an entry is for.
type Tag uint16

// The tags, in the order of their entries.
const (
	Owner Tag = 1 << iota
	User
	OwningGroup
	Group
	Mask
	Other
)

// Entry grants the bits rwx. Only User and Group have an ID.
type Entry struct {
	Tag  Tag
	Bits uint16
	ID   uint32
}

// ACL is a valid list, or nil for none.
type ACL []Entry

const (
	version    = 2
	headerSize = 4
	entrySize  = 8
)

// Parse reads an attribute. One without entries is no ACL.
func Parse(value string) (ACL, error) {
	data, invalid := []byte(value), errors.New("not a valid ACL")
	if len(data) == 0 {
		return nil, nil
	} else if len(data)%entrySize != headerSize || binary.LittleEndian.Uint32(data) != version {
		return nil, invalid
	}
	var (
		acl  ACL
		seen Tag
	)
	for field := range slices.Chunk(data[headerSize:], entrySize) {
		order := binary.LittleEndian
		e := Entry{Tag(order.Uint16(field)), order.Uint16(field[2:]), order.Uint32(field[4:])}
		known := e.Tag != 0 && e.Tag <= Other && e.Tag&(e.Tag-1) == 0
		inOrder := seen < e.Tag || seen < e.Tag<<1 && e.Tag&(User|Group) != 0
		if !known || !inOrder || e.Bits > 7 {
			return nil, invalid
		}
		acl, seen = append(acl, e), seen|e.Tag
	}
	needed := Owner | OwningGroup | Other
	if seen&(User|Group) != 0 {
		needed |= Mask
	}
	if acl != nil && seen&needed != needed {
		return nil, invalid
	}
	return acl, nil
}

// Encode returns the attribute.
func (acl ACL) Encode() string {
	order := binary.LittleEndian
	data := order.AppendUint32(nil, version)
	for _, e := range acl {
		data = order.AppendUint32(order.AppendUint16(order.AppendUint16(data, uint16(e.Tag)), e.Bits), e.ID)
	}
	return string(data)
}

// Extended reports whether the list says more than a mode can.
func (acl ACL) Extended() bool { return len(acl) > 3 }

// inMode returns the places of the entries that a mode stands for, from its lowest bits up.
// The one before the last is the mask or, without that, the owning group's.
func (acl ACL) inMode() [3]int { return [...]int{len(acl) - 1, len(acl) - 2, 0} }

// Mode returns the nine bits that stand for the list.
func (acl ACL) Mode() (mode uint32) {
	for class, i := range acl.inMode() {
		mode |= uint32(acl[i].Bits) << (3 * class)
	}
	return mode
}

// WithMode returns the list as chmod leaves it.
func (acl ACL) WithMode(mode uint32) ACL {
	changed := slices.Clone(acl)
	for class, i := range acl.inMode() {
		changed[i].Bits = uint16(mode >> (3 * class) & 7)
	}
	return changed
}

// Grants reports whether an extended list gives all the wanted bits to a user who does not own the file.
func (acl ACL) Grants(wanted, user, owningGroup uint32, inGroup func(uint32) bool) bool {
	mask, member := acl[len(acl)-2].Bits, false
	allows := func(bits uint16) bool { return uint32(bits)&wanted == wanted }
	for _, e := range acl {
		switch {
		case e.Tag == User && e.ID == user:
			return allows(e.Bits & mask)
		case e.Tag == OwningGroup && inGroup(owningGroup), e.Tag == Group && inGroup(e.ID):
			if allows(e.Bits) {
				return allows(mask)
			}
			member = true
		}
	}
	return !member && allows(acl[len(acl)-1].Bits)
}
