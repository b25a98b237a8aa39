package filetree

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// A key is one of these and an inode number. An entry's goes on with its cookie
// and name, and an extent's with its index. Numbers in keys are big-endian.
const (
	extentKind = 'c'
	entryKind  = 'e'
	inodeKind  = 'i'
)

const (
	prefixSize = 1 + 8
	nameStart  = prefixSize + 8
)

func key(kind byte, ino fabric.Ino) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 48), kind), uint64(ino))
}

func numbered(kind byte, ino fabric.Ino, number uint64) []byte {
	return binary.BigEndian.AppendUint64(key(kind, ino), number)
}

func inoOf(key []byte) fabric.Ino { return fabric.Ino(binary.BigEndian.Uint64(key[1:])) }

func numberOf(key []byte) uint64 { return binary.BigEndian.Uint64(key[prefixSize:]) }

func successor(key []byte) []byte { return append(slices.Clip(key), 0) }

func entryKey(name fabric.Link) []byte {
	digest := sha256.Sum256([]byte(name.Name))
	cookie := binary.BigEndian.Uint64(digest[:])>>2 + fabric.FirstCookie
	return append(numbered(entryKind, name.Dir, cookie), name.Name...)
}

func linkOf(key []byte) fabric.Link {
	return fabric.Link{Dir: inoOf(key), Name: string(key[nameStart:])}
}

// encoder appends varints and counted strings.
type encoder []byte

func (e encoder) number(n uint64) encoder { return binary.AppendUvarint(e, n) }

func (e encoder) text(s string) encoder { return append(e.number(uint64(len(s))), s...) }

func (e encoder) time(t time.Time) encoder {
	return encoder(binary.AppendVarint(e, t.Unix())).number(uint64(t.Nanosecond()))
}

func (e encoder) links(links []fabric.Link) encoder {
	e = e.number(uint64(len(links)))
	for _, link := range links {
		e = e.number(uint64(link.Dir)).text(link.Name)
	}
	return e
}

// decoder reads them back, and yields zeros once the bytes have proved damaged.
type decoder struct {
	rest    []byte
	damaged bool
}

func (d *decoder) skip(width int) {
	d.damaged = d.damaged || width <= 0
	if d.damaged {
		d.rest = nil
	} else {
		d.rest = d.rest[width:]
	}
}

func (d *decoder) number() uint64 {
	n, width := binary.Uvarint(d.rest)
	d.skip(width)
	return n
}

// count is for things that take a byte each at least.
func (d *decoder) count() int {
	n := d.number()
	if n > uint64(len(d.rest)) {
		d.skip(0)
		return 0
	}
	return int(n)
}

func (d *decoder) bytes() []byte {
	n := d.count()
	taken := d.rest[:n:n]
	d.rest = d.rest[n:]
	return taken
}

func (d *decoder) time() time.Time {
	seconds, width := binary.Varint(d.rest)
	d.skip(width)
	if t := time.Unix(seconds, int64(d.number())); !t.IsZero() {
		return t
	}
	return time.Time{}
}

func (d *decoder) links() (links []fabric.Link) {
	for range d.count() {
		links = append(links, fabric.Link{Dir: fabric.Ino(d.number()), Name: string(d.bytes())})
	}
	return links
}

func (d *decoder) err() error {
	if d.damaged {
		return fmt.Errorf("a record of a file cannot be read: %w", fabric.ErrDamaged)
	}
	return nil
}

func encodeInode(n *fabric.Inode) []byte {
	e := make(encoder, 0, 128).number(n.Version).number(n.Content).
		number(uint64(n.Mode)).number(uint64(n.UID)).number(uint64(n.GID)).number(uint64(n.Device)).
		number(uint64(n.Size)).number(uint64(n.Stored)).time(n.Accessed).time(n.Modified).time(n.Changed).time(n.KeptUntil).
		number(uint64(n.Subdirs)).text(n.Target).links(n.Links).number(uint64(len(n.Xattrs)))
	for _, x := range n.Xattrs {
		e = e.text(x.Name).text(x.Value)
	}
	// Older records end here, and older releases ignore the rest.
	if !n.Born.IsZero() || n.Leased {
		e = e.time(n.Born)
	}
	if n.Leased {
		e = e.number(1)
	}
	return e
}

// decodeInode returns nil for no record, except that the root needs none.
func (t *Tree) decodeInode(ino fabric.Ino, value []byte) *fabric.Inode {
	if value == nil {
		return defaultInode(ino)
	}
	d := decoder{rest: value}
	n := &fabric.Inode{
		Ino: ino, Version: d.number(), Content: d.number(),
		Mode: uint32(d.number()), UID: uint32(d.number()), GID: uint32(d.number()), Device: uint32(d.number()),
		Size: int64(d.number()), Stored: int64(d.number()), Accessed: d.time(), Modified: d.time(), Changed: d.time(), KeptUntil: d.time(),
		Subdirs: int(d.number()), Target: string(d.bytes()), Links: d.links(),
	}
	for range d.count() {
		n.Xattrs = append(n.Xattrs, fabric.Xattr{Name: string(d.bytes()), Value: string(d.bytes())})
	}
	if len(d.rest) > 0 {
		n.Born = d.time()
	}
	n.Leased = len(d.rest) > 0 && d.number() == 1
	if !t.recordError(d.err()) {
		return nil
	}
	return n
}

func encodeEntry(n *fabric.Inode) []byte {
	return encoder(nil).number(uint64(n.Ino)).number(uint64(typeOf(n)))
}

func (t *Tree) decodeEntry(r Record) fabric.FileEntry {
	d := decoder{rest: r.Value}
	entry := fabric.FileEntry{Name: linkOf(r.Key).Name, Cookie: numberOf(r.Key), Ino: fabric.Ino(d.number()), Type: uint32(d.number())}
	t.recordError(d.err())
	return entry
}

// extent is a chunk's place in a file. The rest of the place is zeros.
type extent struct {
	hash Hash
	size int64
}

func (x extent) encode() []byte { return append(encoder(nil).number(uint64(x.size)), x.hash[:]...) }

func (t *Tree) decodeExtent(value []byte) (x extent) {
	d := decoder{rest: value}
	x.size = int64(d.number())
	if copy(x.hash[:], d.rest) != len(x.hash) || x.size > ChunkSize {
		d.skip(0)
	}
	t.recordError(d.err())
	return x
}

// MarshalChange encodes a change for a store's feed.
func MarshalChange(c *fabric.FileChange) []byte {
	e := encoder(nil).number(uint64(len(c.Inodes)))
	for _, n := range c.Inodes {
		e = e.number(uint64(n.Ino)).number(n.Version)
	}
	return e.links(c.Names)
}

// UnmarshalChange reverses MarshalChange.
func UnmarshalChange(data []byte) (*fabric.FileChange, error) {
	d, c := decoder{rest: data}, &fabric.FileChange{}
	for range d.count() {
		c.Inodes = append(c.Inodes, fabric.Inode{Ino: fabric.Ino(d.number()), Version: d.number()})
	}
	c.Names = d.links()
	return c, d.err()
}
