package layout

import "github.com/fabricfs/fabricfs/fabric"

// RootInode is the inode number of the mount's root.
const RootInode = 1

// Inode derives an entry's inode number from its directory's, so that it
// depends on the path and the kind alone: not on the mount, nor on what is
// cached.
//
// GNU rm sorts a large directory by inode number. The numbers therefore rise in
// the order of the listing: a directory before its view, and array elements
// from the last to the first, so that removing one renumbers none of the rest.
func Inode(parent uint64, step Step, kind Kind) uint64 {
	const (
		top       = 1 << 62
		ranks     = 4
		lastIndex = 1 << 40
	)
	rank := uint64(kind)
	if step.Role == View {
		rank, step.Role = ranks-1, Value
	}
	index, isIndex := fabric.ParseIndex(step.Key)
	if isIndex = isIndex && index < lastIndex; isIndex {
		step.Key = ""
	}
	hash := mix(parent ^ uint64(step.Role)<<56)
	for i := range len(step.Key) {
		hash = mix(hash + uint64(step.Key[i]) + 1)
	}
	base := (top | hash%top) &^ (ranks - 1)
	if isIndex {
		base -= ranks * uint64(index+1)
	}
	return base + rank
}

// mix is the finaliser of the SplitMix64 generator.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
