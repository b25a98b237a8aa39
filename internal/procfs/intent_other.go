//go:build !amd64

package procfs

func legacyIntent(int64, [3]uint64) Intent { return Uses }
