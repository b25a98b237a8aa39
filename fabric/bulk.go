package fabric

import "context"

// Bulk is the optional ability of a Backend to take whole trees of files from a local disk.
type Bulk interface {
	// Put copies a tree into a space's files in one commit. Its errors are as those of Commit.
	Put(ctx context.Context, put Put) (Stored, error)
}

// Put is a request to copy a local directory.
type Put struct {
	ID  OpID
	Dir string
	// Path starts at the files/ of Space, and is empty for that itself.
	Space, Path string
	// Delete removes all at Path that Dir lacks.
	Delete bool
	// By owns the files, unless it is root.
	By Author
	// Progress may be nil.
	Progress Progress
}

// Stored counts what has been read from a local disk.
type Stored struct {
	// Files includes directories, links and special files.
	Files int64 `json:"files"`
	// Bytes leaves out holes.
	Bytes int64 `json:"bytes"`
}

// Workspaces is the optional ability of a Backend that has Forks to leave a pinned layer's
// files to a kernel overlay on a local disk. The overlay's lower side is the layer as it was when the
// workspace was attached. A checkpoint makes the layer equal to the overlay, and nothing else changes those files.
type Workspaces interface {
	// AttachWorkspace gives one to a layer that has none, and is not in use. If it names no spaces, it gets all.
	AttachWorkspace(ctx context.Context, layer string, w Workspace) (Workspace, error)
	// OpenWorkspace is OpenLayer for a view whose files are the overlay's lower side.
	OpenWorkspace(ctx context.Context, layer string) (Backend, Layer, error)
	// Checkpoint stores the local changes in one transaction. Only one may run at a time. It can be repeated after any error.
	Checkpoint(ctx context.Context, layer, id string, by Author) (Checkpointed, error)
	// DetachWorkspace leaves the layer as of its last checkpoint. It does nothing if that has no workspace with the ID.
	DetachWorkspace(ctx context.Context, layer, id string) error
}

// Workspace says where a layer's files are changed.
type Workspace struct {
	ID   string `json:"id"`
	Host string `json:"host"`
	Dir  string `json:"dir"`
	// Spaces have an overlay each.
	Spaces []string `json:"spaces"`
	// UID and GID have mounted it. Unless they are root's, every file shows as theirs.
	UID uint32 `json:"uid"`
	GID uint32 `json:"gid"`
	// Owner is the user and group that the mount shows for files that have none, if those are others.
	Owner *[2]uint32 `json:"owner,omitempty"`
	// GroupWrites is set if it shows the files of other groups as the owner's group's, with modes from SharedWithGroup.
	GroupWrites bool `json:"groupWrites,omitempty"`
	// UserXattrs is set if the overlay keeps its marks in user. attributes, for want of the right to trusted. ones.
	UserXattrs bool `json:"userXattrs"`
}

// ShownOwner returns the user and group of the files that have none.
func (w Workspace) ShownOwner() [2]uint32 {
	if w.Owner != nil {
		return *w.Owner
	}
	return [2]uint32{w.UID, w.GID}
}

// Checkpointed is the outcome of a checkpoint.
type Checkpointed struct {
	// Stored may count files that were read again, and found as they were.
	Stored
	// Changed is set if the layer now differs from what it was.
	Changed bool
	// Writing counts the files that were open for writing, or changed as they were
	// read. They may be stored torn, and the next checkpoint takes them again.
	Writing int
}
