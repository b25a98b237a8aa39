package filetree

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
)

// Flaw is damage to a tree.
type Flaw struct {
	// Path is from the tree's root. A directory that cannot be found shows as "(lost directory)".
	Path, Problem string
	// Repair describes what Mend does, and is empty if it does nothing.
	Repair string
	// Key is that of the record that showed the flaw.
	Key []byte
}

// Checker checks the records of a Tree: those of its layer, if it has one.
// It holds one page of records at a time.
type Checker struct {
	*Tree
	// ChunkProblem says what is wrong with an extent's chunk, or nothing.
	ChunkProblem func(hash Hash, size int64) string
	// Expiring reports whether the store has a time at which to Reap a file.
	Expiring func(fabric.Ino) (bool, error)
	Report   func(Flaw)

	// Files counts the inodes, and LastIno is the highest number in any key, but for those of a Source.
	Files   int64
	LastIno fabric.Ino

	mending bool
	key     []byte
}

// Check reports every flaw. It returns only the store's errors.
func (c *Checker) Check() error {
	// Entries come first: an inode that is rebuilt from one keeps its name.
	for _, kinds := range [][2][]byte{{{entryKind}, {inodeKind}}, {{inodeKind}, bytes.Repeat([]byte{0xff}, 512)}, {{}, {entryKind}}} {
		var checked fabric.Ino
		for r := range c.scan(c.writeTarget(), kinds[0], kinds[1]) {
			// One extent stands for all of its file.
			if isExtent := wellFormed(r.Key) && r.Key[0] == extentKind; isExtent && inoOf(r.Key) == checked {
				continue
			} else if isExtent {
				checked = inoOf(r.Key)
			}
			c.checkRecord(r)
		}
	}
	return c.err
}

// Mend checks one record again, and repairs and reports the flaws that it still has. It returns what it has changed.
func (c *Checker) Mend(key []byte, now time.Time) (*fabric.FileChange, error) {
	c.mending, c.now = true, now
	if value := c.read(c.writeTarget(), key); value != nil {
		c.checkRecord(Record{key, value})
	}
	return &c.change, c.err
}

// flaw reports one, and whether it is to be repaired now.
func (c *Checker) flaw(path, problem, repair string) bool {
	if c.err == nil && (!c.mending || repair != "") {
		c.Report(Flaw{Path: path, Problem: problem, Repair: repair, Key: c.key})
	}
	return c.mending
}

func wellFormed(key []byte) bool {
	switch {
	case len(key) < prefixSize:
		return false
	case key[0] == entryKind:
		return len(key) > nameStart && bytes.Equal(key, entryKey(linkOf(key)))
	}
	return key[0] == inodeKind && len(key) == prefixSize || key[0] == extentKind && len(key) == nameStart
}

func (c *Checker) checkRecord(r Record) {
	c.key = r.Key
	if !wellFormed(r.Key) {
		if c.flaw("", fmt.Sprintf("a record has the impossible key %x", r.Key), "remove it") {
			c.write(c.writeTarget(), r.Key, nil)
		}
		return
	}
	if ino := inoOf(r.Key); ino < FirstSourceIno {
		c.LastIno = max(c.LastIno, ino)
	}
	if r.Key[0] == extentKind {
		c.checkOwner(inoOf(r.Key))
		return
	}
	parser := &Tree{}
	if c.layer != nil {
		r.Value = parser.decodeCopied(r.Value).current
	}
	switch {
	case parser.err != nil:
		if c.flaw(c.pathOfKey(r.Key), "the layer's record of it cannot be read", "remove that; the layer's change to its name or attributes is lost") {
			c.write(c.layer, r.Key, nil)
		}
	case r.Value == nil: // a whiteout
	case r.Key[0] == entryKind:
		c.checkEntry(r)
	default:
		c.checkInode(inoOf(r.Key))
	}
}

// peek is get, but takes a damaged record for none, and does not fail on it.
func (c *Checker) peek(key []byte) []byte {
	if c.layer != nil {
		if value := c.read(c.layer, key); value != nil {
			return (&Tree{}).decodeCopied(value).current
		}
	}
	return c.read(c.base, key)
}

func (c *Checker) unreadableInLayer(key []byte) bool {
	parser := &Tree{}
	if c.layer != nil {
		if value := c.read(c.layer, key); value != nil {
			parser.decodeCopied(value)
		}
	}
	return parser.err != nil
}

// sound returns an inode unless it is absent or damaged.
func (c *Checker) sound(ino fabric.Ino) *fabric.Inode {
	n := (&Tree{}).decodeInode(ino, c.peek(key(inodeKind, ino)))
	types := []uint32{unix.S_IFREG, unix.S_IFDIR, unix.S_IFLNK, unix.S_IFIFO, unix.S_IFSOCK, unix.S_IFCHR, unix.S_IFBLK}
	if n == nil || !slices.Contains(types, typeOf(n)) || ino == fabric.RootIno && !n.IsDir() {
		return nil
	}
	return n
}

// holder returns the number of the file that an entry names, or zero.
func (c *Checker) holder(name fabric.Link) fabric.Ino {
	r, parser := Record{Key: entryKey(name)}, &Tree{}
	r.Value = c.peek(r.Key)
	if entry := parser.decodeEntry(r); parser.err == nil {
		return entry.Ino
	}
	return 0
}

func (c *Checker) path(name fabric.Link) string {
	path, whole := pathOf(name, c.sound)
	if !whole {
		return "(lost directory)/" + path
	}
	return path
}

func (c *Checker) paths(ino fabric.Ino) (paths []string) {
	n := c.sound(ino)
	switch {
	case ino == fabric.RootIno:
		return []string{""}
	case n == nil || n.Orphaned():
		return []string{fmt.Sprintf("(inode %d)", ino)}
	}
	for _, name := range n.Links {
		paths = append(paths, c.path(name))
	}
	return paths
}

func (c *Checker) pathOfKey(key []byte) string {
	if key[0] == entryKind {
		return c.path(linkOf(key))
	}
	return c.paths(inoOf(key))[0]
}

func (c *Checker) checkEntry(r Record) {
	name, parser := linkOf(r.Key), &Tree{}
	entry := parser.decodeEntry(r)
	n := c.sound(entry.Ino)
	var problem, repair string
	mend := func() { c.put(r.Key, nil) }
	switch {
	case parser.err != nil || entry.Ino <= fabric.RootIno:
		problem, repair = "its entry cannot be read", "remove the entry; it is restored if a file has the name"
	case n == nil && c.unreadableInLayer(key(inodeKind, entry.Ino)):
		return // that record has a repair of its own
	case n == nil && (entry.Type == unix.S_IFREG || entry.Type == unix.S_IFDIR):
		problem, repair = "its inode is lost", "rebuild it; "+lostWithInode
		mend = func() { c.rebuild(entry.Ino, entry.Type, name) }
	case n == nil:
		problem, repair = "its inode is lost", "remove the name; it was a symlink or a special file, and is lost"
	case !slices.Contains(n.Links, name) && (n.Orphaned() || !n.IsDir()):
		problem, repair = "its file does not list the name", "add the name to the file"
		mend = func() {
			n.Links, n.KeptUntil = append(n.Links, name), time.Time{}
			c.save(n)
		}
	case !slices.Contains(n.Links, name):
		problem, repair = "it is a second name of the directory "+c.paths(n.Ino)[0], "remove that name"
	case entry.Type != typeOf(n):
		problem, repair = "its entry has the wrong type", "correct that"
		mend = func() { c.put(r.Key, encodeEntry(n)) }
	default:
		return
	}
	if c.flaw(c.path(name), problem, repair) {
		mend()
		c.change.Names = append(c.change.Names, name)
		if dir := c.sound(name.Dir); dir != nil {
			c.save(dir)
		}
	}
}

func (c *Checker) checkInode(ino fabric.Ino) {
	c.Files++
	n := c.sound(ino)
	switch {
	case n == nil && ino == fabric.RootIno:
		if c.flaw("", "its inode cannot be read", "rebuild it; "+lostWithInode) {
			c.saveAnew(defaultInode(ino))
		}
	case n == nil:
		// Had it an entry, that would have rebuilt it. Its children or its extents still can.
		if c.flaw(c.paths(ino)[0], "its inode cannot be read", "remove the record; any content is kept as "+lostName(ino).Name) {
			c.put(key(inodeKind, ino), nil)
		}
	case n.Orphaned():
		expiring, err := c.Expiring(ino)
		if c.recordError(err) && !expiring && c.flaw(c.paths(ino)[0], "it has no name, and is not due to be collected", "name it "+lostName(ino).Name) {
			c.adopt(n)
		}
	default:
		c.checkLinks(n)
		c.checkContent(n)
	}
}

func (c *Checker) checkLinks(n *fabric.Inode) {
	for _, name := range slices.Clone(n.Links) {
		dir, holder := c.sound(name.Dir), c.holder(name)
		switch {
		case dir == nil:
			if c.flaw(c.path(name), "its directory is lost", "rebuild that as "+lostName(name.Dir).Name) {
				c.adopt(c.rebuild(name.Dir, unix.S_IFDIR))
			}
		case !dir.IsDir() || holder != 0 && holder != n.Ino || n.IsDir() && c.isOwnAncestor(n):
			if c.flaw(c.path(name), "that name does not lead to it", "name it "+lostName(n.Ino).Name+" instead") {
				if holder == n.Ino {
					c.put(entryKey(name), nil)
				}
				n.Links = slices.DeleteFunc(n.Links, func(other fabric.Link) bool { return other == name })
				c.adopt(n)
			}
		case holder == 0:
			if c.flaw(c.path(name), "its entry is lost", "restore it") {
				c.put(entryKey(name), encodeEntry(n))
				c.change.Names = append(c.change.Names, name)
				c.save(dir)
			}
		}
	}
}

func (c *Checker) isOwnAncestor(n *fabric.Inode) bool {
	seen := map[fabric.Ino]bool{}
	for dir := n; dir != nil && len(dir.Links) > 0 && !seen[dir.Ino]; dir = c.sound(dir.Links[0].Dir) {
		if dir.Links[0].Dir == n.Ino {
			return true
		}
		seen[dir.Ino] = true
	}
	return false
}

func (c *Checker) checkContent(n *fabric.Inode) {
	stored, end, bad, first := c.measure(n.Ino)
	if bad > 0 {
		for _, path := range c.paths(n.Ino) {
			c.flaw(path, fmt.Sprintf("%d of its chunks cannot be read; %s", bad, first), "")
		}
		return
	}
	// A file that holds less than its inode says has lost an extent, which would pass for a hole.
	switch subdirs := c.countSubdirs(n); {
	case stored < n.Stored:
		c.flaw(c.paths(n.Ino)[0], fmt.Sprintf("%d of its bytes are lost, and read as zeros", n.Stored-stored), "")
	case stored > n.Stored || end > n.Size || subdirs != n.Subdirs:
		if c.flaw(c.paths(n.Ino)[0], "its size or its count of links is wrong", "count again") {
			n.Stored, n.Size, n.Subdirs = stored, max(n.Size, end), subdirs
			c.save(n)
		}
	}
}

// measure adds up a file's extents, and describes the first that is bad.
func (c *Checker) measure(ino fabric.Ino) (stored, end int64, bad int, first string) {
	for r := range c.extents(c.writeTarget(), ino, 0, allChunks) {
		if !wellFormed(r.Key) {
			continue
		}
		hash, size, readable := ChunkOf(r.Value)
		offset, problem := int64(numberOf(r.Key))*ChunkSize, "has a record that is damaged"
		if readable {
			stored, end, problem = stored+size, offset+size, c.ChunkProblem(hash, size)
		}
		if problem != "" && bad == 0 {
			first = fmt.Sprintf("the one at byte %d %s", offset, problem)
		}
		if problem != "" {
			bad++
		}
	}
	return stored, end, bad, first
}

// countSubdirs trusts a layer, which has not counted those that the base has added.
func (c *Checker) countSubdirs(n *fabric.Inode) (count int) {
	if c.layer != nil || !n.IsDir() {
		return n.Subdirs
	}
	for r := range c.scan(c.base, key(entryKind, n.Ino), key(entryKind, n.Ino+1)) {
		if wellFormed(r.Key) && (&Tree{}).decodeEntry(r).Type == unix.S_IFDIR {
			count++
		}
	}
	return count
}

// checkOwner allows for Reap, which removes the inode first.
func (c *Checker) checkOwner(ino fabric.Ino) {
	if c.read(c.writeTarget(), key(inodeKind, ino)) != nil && c.sound(ino) != nil {
		return
	}
	expiring, err := c.Expiring(ino)
	if !c.recordError(err) || expiring {
		return
	}
	if c.sound(ino) != nil { // in the base
		if c.flaw(c.paths(ino)[0], "the layer has content for it, but no inode", "rebuild that; "+lostWithInode) {
			c.rebuild(ino, unix.S_IFREG, c.sound(ino).Links...)
		}
	} else if c.flaw(c.paths(ino)[0], "content belongs to no file", "keep it as "+lostName(ino).Name) {
		c.adopt(c.rebuild(ino, unix.S_IFREG))
	}
}
