package fusegw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/statedir"
	"github.com/fabricfs/fabricfs/internal/workspace"
	"github.com/fabricfs/fabricfs/messages"
)

// DefaultCheckpointEvery is that of Options.CheckpointEvery.
const DefaultCheckpointEvery = 30 * time.Second

// How long a layer may count as in use after a crash: while the processes end, and on PostgreSQL while their lease lasts.
const (
	exitWait  = time.Second
	leaseWait = 15 * time.Second
)

func (o Options) validateWorkspace() error {
	switch {
	case o.CheckpointEvery < 0:
		return errors.New("the pause between checkpoints cannot be negative")
	case !o.Workspace:
	case o.Scratch == "":
		return errors.New("a workspace belongs to a scratch layer; name one with --scratch")
	case o.ReadOnly:
		return errors.New("a workspace cannot be read-only")
	case o.CFC.policy().Mode.Enforces():
		return errors.New("files/ has no labels, so a mount that enforces CFC cannot be a workspace")
	}
	return nil
}

func (o Options) workspaceDir() (string, error) {
	if o.WorkspaceDir != "" {
		return fusemount.Resolve(o.WorkspaceDir)
	}
	state, err := statedir.Default()
	if err != nil {
		return "", err
	}
	return fusemount.Resolve(statedir.Workspaces(state))
}

func workspacesOf(backend fabric.Backend) (fabric.Workspaces, error) {
	if workspaces, ok := backend.(fabric.Workspaces); ok {
		return workspaces, nil
	}
	return nil, fmt.Errorf("%w: this store has no workspaces", messages.ErrUnsupported)
}

// localWorkspace is a layer's workspace that lies on this host.
type localWorkspace struct {
	fabric.Workspace
	store fabric.Workspaces
	layer string
	by    fabric.Author
	// location is the store's.
	location string
}

func (w localWorkspace) dir() workspace.Dir { return workspace.Dir(w.Dir) }

func (w localWorkspace) checkpoint(ctx context.Context) (done fabric.Checkpointed, err error) {
	lock, err := w.dir().LockCheckpoint(ctx)
	if err != nil {
		return done, err
	}
	defer lock.Close()
	return w.store.Checkpoint(ctx, w.layer, w.ID, w.by)
}

// errStillWritten is why a workspace that nobody has mounted cannot be ended.
const errStillWritten mountError = "processes are still writing in its workspace"

// end makes the last checkpoint, and removes the workspace. The caller has its lock. After an error, all is still there.
func (w localWorkspace) end(ctx context.Context) error {
	for i := 0; i < len(w.Spaces) && w.dir().InMemory(); i++ {
		_ = os.Remove(w.dir().Overlay(i).Index()) // so that every file is read
	}
	// A container may have outlived the mount, and still use the overlay. So the last checkpoint is one that finds nothing.
	done, err := w.checkpoint(ctx)
	for tries := 3; tries > 0 && err == nil && done.Changed && done.Writing == 0; tries-- {
		done, err = w.checkpoint(ctx)
	}
	switch {
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("%w; `fabricfs run --scratch %s -- true` can read it", err, w.layer)
	case err != nil:
		return err
	case done.Writing > 0 || done.Changed:
		return errStillWritten
	}
	if err := w.store.DetachWorkspace(ctx, w.layer, w.ID); err != nil {
		return err
	}
	_ = w.remove() // the store has it all, and prune removes what is left
	return nil
}

// remove leaves a directory that was made for a store in another place, of which this one may be a copy.
func (w localWorkspace) remove() error {
	if w.dir().Store() != w.location {
		return nil
	}
	return w.dir().Remove()
}

// mountedWorkspace is one that this process has attached, and has to end. The zero value is none.
type mountedWorkspace struct {
	localWorkspace
	lock *os.File
}

// attachWorkspace makes the local directory for a layer that exists, and is not in use.
func attachWorkspace(ctx context.Context, s store, opts settings, mount string) (w mountedWorkspace, err error) {
	parent, err := opts.workspaceDir()
	workspaces, lacking := workspacesOf(s.Backend)
	if err = cmp.Or(err, lacking, fusemount.RefuseInside(mount, "directory for workspaces", parent)); err != nil {
		return w, err
	}
	dir, lock, err := workspace.Create(parent, s.location)
	if err != nil {
		return w, err
	}
	asked := fabric.Workspace{ID: dir.ID(), Host: opts.By.Host, Dir: string(dir), Spaces: opts.Spaces, UID: uint32(os.Getuid()), GID: uint32(os.Getgid())}
	asked.GroupWrites = opts.GroupWrites
	if uid, gid := opts.owner(); uid != asked.UID || gid != asked.GID {
		asked.Owner = &[2]uint32{uid, gid}
	}
	w = mountedWorkspace{localWorkspace{store: workspaces, layer: opts.Scratch, by: opts.By, location: s.location}, lock}
	if asked.UserXattrs, err = dir.Probe(); err == nil {
		w.Workspace, err = workspaces.AttachWorkspace(ctx, opts.Scratch, asked)
	}
	patience := exitWait
	if location.IsPostgres(s.location) {
		patience = leaseWait
	}
	for end := time.Now().Add(patience); errors.Is(err, fabric.ErrInUse) && time.Now().Before(end); {
		time.Sleep(exitWait / 10)
		w.Workspace, err = workspaces.AttachWorkspace(ctx, opts.Scratch, asked)
	}
	if errors.Is(err, fabric.ErrInUse) {
		err = fmt.Errorf("%w; a workspace needs its layer to itself", err)
	} else if err == nil {
		err = w.start(ctx)
	}
	if err != nil {
		return mountedWorkspace{}, errors.Join(err, workspaces.DetachWorkspace(context.WithoutCancel(ctx), opts.Scratch, asked.ID), dir.Remove(), lock.Close())
	}
	return w, nil
}

// start gives each upper directory the attributes of its files/.
func (w mountedWorkspace) start(ctx context.Context) (err error) {
	view, _, err := w.store.OpenWorkspace(ctx, w.layer)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, view.Close()) }()
	files, _ := view.(fabric.Files) // a store with workspaces has them
	owner := w.ShownOwner()
	shown := func(stored, own uint32) uint32 {
		if stored == fabric.NoOwner || w.UID != 0 {
			return own
		}
		return stored
	}
	for i := 0; i < len(w.Spaces) && err == nil; i++ {
		err = files.ViewFiles(ctx, w.Spaces[i], func(v fabric.FileView) error {
			n, err := v.Inode(fabric.RootIno)
			top := workspace.Top{Mode: n.Mode, UID: shown(n.UID, owner[0]), GID: shown(n.GID, owner[1]), Modified: n.Modified, Xattrs: map[string]string{}}
			if w.GroupWrites && n.GID != owner[1] {
				top.GID, top.Mode = owner[1], fabric.SharedWithGroup(n.Mode)
			}
			for _, x := range n.Xattrs {
				if own, looksLikeMark := strings.CutPrefix(x.Name, workspace.Marks(w.UserXattrs)); looksLikeMark {
					x.Name = workspace.Marks(w.UserXattrs) + "overlay." + own
				}
				top.Xattrs[x.Name] = x.Value
			}
			if err != nil {
				return err
			}
			return w.dir().Overlay(i).Start(top)
		})
	}
	return err
}

// cover mounts the overlays, once the mount answers. They go with it.
func (w mountedWorkspace) cover(mount string, opts settings) error {
	for i, space := range w.Spaces {
		top := mount
		if !opts.volume {
			top = filepath.Join(mount, layout.Escape(space))
		}
		if err := w.dir().Overlay(i).Mount(filepath.Join(top, layout.FilesDir.FixedName()), w.UserXattrs, opts.NoExec); err != nil {
			return err
		}
	}
	return nil
}

// enterWorkspace has the store show the lower side of the one that this mount has attached.
func (s *store) enterWorkspace(ctx context.Context, opts settings) error {
	workspaces, err := workspacesOf(s.Backend)
	if err != nil {
		return err
	}
	view, layer, err := workspaces.OpenWorkspace(ctx, opts.Scratch)
	if err != nil {
		return err
	}
	s.base, s.Backend, s.layer, s.workspace = s.Backend, view, layer, localWorkspace{*layer.Workspace, workspaces, layer.Name, opts.By, s.location}
	if _, isHere := workspace.Find(layer.Workspace.Dir, layer.Workspace.ID); !isHere {
		return fmt.Errorf("scratch layer %s %w as a workspace on %s", layer.Name, fabric.ErrInUse, layer.Workspace.Host)
	}
	return nil
}

// beginWorkspace attaches one if the options ask for that.
func beginWorkspace(ctx context.Context, opts settings, mount string) (w mountedWorkspace, err error) {
	if !opts.Workspace {
		return w, nil
	}
	s, err := prepareLayer(ctx, opts)
	if err != nil {
		return w, err
	}
	w, err = attachWorkspace(ctx, s, opts, mount)
	return w, errors.Join(err, s.close())
}

// endWorkspace is for one whose mount has ended. The store is opened anew: this process need not have had it open.
func (w mountedWorkspace) endWorkspace(opts settings) error {
	if w.lock == nil {
		return nil
	}
	defer w.lock.Close()
	ctx := context.Background()
	s, err := openStore(ctx, opts)
	if err == nil {
		if err = s.openRemote(ctx, opts); err == nil {
			w.store, _ = workspacesOf(s.Backend) // it has attached it
			err = w.end(ctx)
		}
		err = errors.Join(err, s.close())
	}
	switch {
	case errors.Is(err, errStillWritten):
		opts.Warn(fmt.Sprintf("scratch layer %s: %v; its next use on this host takes what they add", w.layer, err))
	case errors.Is(err, fabric.ErrNotFound):
		return fmt.Errorf("%w; its files are kept in %s", err, w.Dir)
	case err != nil:
		return fmt.Errorf("the last checkpoint failed: %w; the changes are kept in %s, and the next use of the layer on this host takes them", err, w.Dir)
	}
	return nil
}
