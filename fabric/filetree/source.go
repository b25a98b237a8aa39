package filetree

import (
	"bytes"
	"fmt"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// FirstSourceIno is above all numbers that a store gives out. A Source numbers
// its files from here on, so that a layer on it can make its own.
const FirstSourceIno fabric.Ino = 1 << 61

// Source is a tree that never changes, and is kept in another form than records.
type Source interface {
	// Inode returns nil for a number that no file has.
	Inode(ino fabric.Ino) (*fabric.Inode, error)
	// Entry returns one without a number for a name that is absent.
	Entry(name fabric.Link) (fabric.FileEntry, error)
	// Entries yields those of a directory in the order of their cookies, from one on.
	Entries(dir fabric.Ino, cookie uint64, yield func(fabric.FileEntry) bool) error
	// Extents yields those of a file in order, from one index to before another.
	Extents(ino fabric.Ino, first, end int64, yield func(Extent) bool) error
}

// Extent is the chunk at one index of a file.
type Extent struct {
	Index, Size int64
	Hash        Hash
}

func (x Extent) record(ino fabric.Ino) Record {
	return Record{numbered(extentKind, ino, uint64(x.Index)), extent{x.Hash, x.Size}.encode()}
}

// Cookie returns that of an entry with a name. It rises with the name's SHA-256.
func Cookie(name string) uint64 { return numberOf(entryKey(fabric.Link{Name: name})) }

// RecordsOf returns a source as the base of a Tree.
func RecordsOf(source Source) Records { return sourceRecords{source} }

type sourceRecords struct{ Source }

func (s sourceRecords) Get(key []byte) ([]byte, error) {
	switch key[0] {
	case inodeKind:
		n, err := s.Inode(inoOf(key))
		if n == nil {
			return nil, err
		}
		return encodeInode(n), err
	case entryKind:
		entry, err := s.Entry(linkOf(key))
		if entry.Ino == 0 {
			return nil, err
		}
		return encodeEntry(&fabric.Inode{Ino: entry.Ino, Mode: entry.Type}), err
	}
	found, err := s.Scan(key, numbered(extentKind, inoOf(key), numberOf(key)+1), 1)
	return append(found, Record{})[0].Value, err
}

// Scan takes a range of one directory's entries, or of one file's extents.
func (s sourceRecords) Scan(from, to []byte, limit int) (found []Record, err error) {
	add := func(r Record) bool {
		if bytes.Compare(r.Key, to) >= 0 {
			return false
		} else if bytes.Compare(r.Key, from) >= 0 {
			found = append(found, r)
		}
		return len(found) < limit
	}
	if len(from) < nameStart {
		return nil, fmt.Errorf("%w: a snapshot is read by file", fabric.ErrUnsupported)
	}
	if ino := inoOf(from); from[0] == entryKind {
		err = s.Entries(ino, numberOf(from), func(e fabric.FileEntry) bool {
			return add(Record{append(numbered(entryKind, ino, e.Cookie), e.Name...), encodeEntry(&fabric.Inode{Ino: e.Ino, Mode: e.Type})})
		})
	} else {
		err = s.Extents(ino, int64(numberOf(from)), int64(numberOf(to)), func(x Extent) bool { return add(x.record(ino)) })
	}
	return found, err
}

func errImmutable() error { return fmt.Errorf("%w: a snapshot cannot be changed", fabric.ErrRejected) }

func (sourceRecords) Put(_, _ []byte) error { return errImmutable() }

func (sourceRecords) Delete([]byte) error { return errImmutable() }

func (sourceRecords) Expire(fabric.Ino, time.Time) error { return errImmutable() }
