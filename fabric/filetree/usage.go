package filetree

import "github.com/fabricfs/fabricfs/fabric"

// Growth returns what the changes made through this Tree have added.
func (t *Tree) Growth() fabric.Usage { return t.growth }

// usageOf takes an inode's record, or nil. One that is damaged counts for nothing, so that it can be removed.
func usageOf(ino fabric.Ino, value []byte) fabric.Usage {
	return new(Tree).decodeInode(ino, value).Usage()
}

// putInode is the one way in which an inode changes. Nil deletes it.
func (t *Tree) putInode(ino fabric.Ino, n *fabric.Inode) {
	t.growth = t.growth.Minus(usageOf(ino, t.get(key(inodeKind, ino))))
	t.putNewInode(ino, n)
}

// putNewInode saves the read of a record that cannot exist.
func (t *Tree) putNewInode(ino fabric.Ino, n *fabric.Inode) {
	var value []byte
	if n != nil {
		value = encodeInode(n)
	}
	t.growth = t.growth.Plus(n.Usage())
	t.put(key(inodeKind, ino), value)
}

// Count reads all inodes. It returns what the base holds or, given a layer, what that has added.
func (t *Tree) Count() (sum fabric.Usage, err error) {
	for r := range t.scan(t.writeTarget(), []byte{inodeKind}, []byte{inodeKind + 1}) {
		if len(r.Key) != prefixSize {
			continue
		}
		c := copied{current: r.Value}
		if t.layer != nil {
			c = new(Tree).decodeCopied(r.Value)
		}
		sum = sum.Plus(usageOf(inoOf(r.Key), c.current)).Minus(usageOf(inoOf(r.Key), c.origin))
	}
	return sum, t.err
}
