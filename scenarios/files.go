package scenarios

import (
	"context"
	"syscall"

	"github.com/fabricfs/fabricfs/fabric"
)

// inFiles stands for the home space's files/ where a place names a piece. The
// first few clients each have a directory and a log there.
const inFiles = -1

func fileLogKey(client int) string { return clientKey(client) + "." + logKey }

func (r *rig) hasFiles() bool {
	_, stored := r.store.(fabric.Files)
	return stored && !r.scenario.prepares && !r.scenario.onlyCalls
}

func (r *rig) setUpFiles(ctx context.Context) error {
	for client := 0; client < usualClients && r.hasFiles(); client++ {
		for name, mode := range map[string]uint32{clientKey(client): syscall.S_IFDIR, fileLogKey(client): syscall.S_IFREG} {
			op := fabric.MakeFile{At: fabric.Link{Dir: fabric.RootIno, Name: name}, Mode: mode | 0o777, UID: fabric.NoOwner, GID: fabric.NoOwner}
			if _, err := r.store.Commit(ctx, fabric.Commit{ID: fabric.NewOpID(), Space: fabric.HomeSpace, File: op}); err != nil {
				return err
			}
		}
	}
	return nil
}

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
		if members[i].Value, err = storedFile(v, entries[i].Ino); err != nil {
			return nil, err
		}
	}
	return fabric.NewObject(members...), err
}
