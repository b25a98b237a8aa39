package scenarios

import (
	"context"

	"github.com/fabricfs/fabricfs/fabric"
)

// storedFiles returns files/ as a cell would hold it: a directory is an object,
// and a file a string.
func storedFiles(ctx context.Context, store fabric.Backend) (all *fabric.Value, err error) {
	files, ok := store.(fabric.Files)
	if !ok {
		return fabric.NewObject(), nil
	}
	err = files.ViewFiles(ctx, fabric.HomeSpace, func(v fabric.FileView) (err error) {
		all, err = storedFile(v, fabric.RootIno)
		return err
	})
	return all, err
}

func storedFile(v fabric.FileView, ino fabric.Ino) (*fabric.Value, error) {
	const everything = 1 << 20
	n, err := v.Inode(ino)
	if err != nil {
		return nil, err
	} else if !n.IsDir() {
		text := make([]byte, n.Size)
		err = v.ReadAt(ino, text, 0)
		return fabric.NewString(string(text)), err
	}
	entries, err := v.List(ino, 0, everything)
	members := make([]fabric.Member, len(entries))
	for i := 0; i < len(entries) && err == nil; i++ {
		members[i].Key = entries[i].Name
		members[i].Value, err = storedFile(v, entries[i].Ino)
		if err != nil {
			return nil, err
		}
	}
	return fabric.NewObject(members...), err
}
