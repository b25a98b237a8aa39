package scenarios

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/fusemount"
)

const (
	workspaceLayer = "chaos"
	// checkpointPause is so short that about half of the faults meet a checkpoint.
	checkpointPause = 10 * time.Millisecond
)

// editor changes the files of a workspace, and knows what they should hold.
type editor struct {
	top    string
	random *rand.Rand
	// files has the content by path. A path that is in unknown has had a call that failed.
	files   map[string]string
	unknown map[string]bool
	// synced has the files that no call touches again, and that a sync has covered.
	synced            map[string]string
	succeeded, failed atomic.Int64
}

func (e *editor) name() string { return fmt.Sprintf("/w%d/f%d", e.random.IntN(3), e.random.IntN(12)) }

func (e *editor) step(ctx context.Context) {
	path, other := e.name(), e.name()
	text := strings.Repeat(fmt.Sprintln(e.random.Uint64()), 1<<e.random.IntN(15))
	_, exists := e.files[path]
	err := e.makeDir(path)
	switch choice := e.random.IntN(12); {
	case err != nil:
	case choice == 0:
		path = fmt.Sprint("/synced", e.random.Uint64())
		if err = os.WriteFile(e.top+path, []byte(text), 0o644); err == nil {
			e.files[path] = text
			if _, failure := fusegw.Sync(ctx, e.top); failure == nil {
				e.synced[path] = text
			}
		}
	case choice < 3 && exists && !e.unknown[path]:
		err = os.Remove(e.top + path)
		delete(e.files, path)
	case choice < 5 && exists && !e.unknown[path] && path != other:
		err = cmp.Or(e.makeDir(other), os.Rename(e.top+path, e.top+other))
		e.files[other], e.unknown[other] = e.files[path], err != nil
		delete(e.files, path)
	default:
		err, e.files[path] = os.WriteFile(e.top+path, []byte(text), 0o644), text
	}
	e.unknown[path] = err != nil
	if err != nil {
		e.failed.Add(1)
		time.Sleep(refusedPause)
	} else {
		e.succeeded.Add(1)
	}
}

// makeDir makes a file's directory, and none above: after an unmount, those would be on the disk.
func (e *editor) makeDir(file string) error {
	if err := os.Mkdir(filepath.Dir(e.top+file), 0o755); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// during edits until work returns.
func (e *editor) during(ctx context.Context, work func() error) error {
	var stopping atomic.Bool
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		for !stopping.Load() {
			e.step(ctx)
		}
	}()
	err := work()
	stopping.Store(true)
	select {
	case <-stopped:
		return err
	case <-time.After(waitLimit):
		return errors.New("a call in the workspace was never answered")
	}
}

// differences returns the editor's paths at which some content is not as it should be.
func (e *editor) differences(where string, want, got map[string]string, exactly bool) (faults []string) {
	for path, text := range want {
		if found, exists := got[path]; !e.unknown[path] && (!exists || found != text) {
			faults = append(faults, fmt.Sprintf("files%s was acknowledged with %d bytes, and %s has %d others or none", path, len(text), where, len(found)))
		}
	}
	for path := range got {
		if _, wanted := want[path]; exactly && !wanted && !e.unknown[path] && strings.HasPrefix(path, "/w") && strings.Count(path, "/") == 2 {
			faults = append(faults, fmt.Sprintf("files%s was removed, and %s has it", path, where))
		}
	}
	return faults
}

func overlayContent(top string) (map[string]string, error) {
	content := map[string]string{}
	return content, filepath.WalkDir(top, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		data, err := os.ReadFile(path)
		content[path[len(top):]] = string(data)
		return err
	})
}

// layerContent reads the store alone, as another host would.
func (r *runner) layerContent(ctx context.Context) (map[string]string, error) {
	layers, _ := r.store.(fabric.Layers) // it has workspaces
	layer, _, err := layers.OpenLayer(ctx, workspaceLayer)
	if err != nil {
		return nil, err
	}
	view, _ := layer.(fabric.SpaceView)
	found, err := contentOf(ctx, view)
	content := map[string]string{}
	for path, text := range found {
		content[strings.TrimPrefix(path, "/")] = text
	}
	return content, errors.Join(err, layer.Close())
}

// killSupervisor leaves the serving process to unmount, and every other time kills that too.
func killSupervisor(ctx context.Context, r *runner, n int) error {
	status, err := r.status(ctx)
	if err != nil || status.Process.ChildPID <= 1 {
		return cmp.Or(err, errors.New("the mount names no serving process"))
	}
	child, err := unix.PidfdOpen(status.Process.ChildPID, 0)
	if err != nil {
		return err
	}
	defer unix.Close(child) //nolint:errcheck // nothing was written
	// Both are stopped first: either would act on the other's death.
	for _, signal := range []syscall.Signal{syscall.SIGSTOP, syscall.SIGKILL} {
		if n%2 == 0 {
			err = unix.PidfdSendSignal(child, signal, nil, 0)
		}
		if err = errors.Join(err, r.supervisor.Process.Signal(signal)); err != nil {
			return err
		}
	}
	<-r.exited
	r.exited = nil
	return r.await(ctx, "the serving process ends", func() bool {
		ended, _ := unix.Poll([]unix.PollFd{{Fd: int32(child), Events: unix.POLLIN}}, 0)
		return ended > 0
	})
}

func killWorkspaceActor(ctx context.Context, r *runner, n int) error {
	if n%3 > 0 {
		return signalChild(syscall.SIGKILL)(ctx, r, n)
	}
	return fusegw.Inject(ctx, r.dir, fusegw.Kill, "workspace")
}

// lacksWorkspaces says why a scenario with one cannot be run, if so.
func (r *runner) lacksWorkspaces() string {
	if _, has := r.store.(fabric.Workspaces); !has {
		return "the store has no workspaces"
	} else if os.Getuid() != 0 {
		return "only root can mount a workspace"
	}
	return ""
}

// exerciseWorkspace is exercise for a scenario with one.
func (r *runner) exerciseWorkspace(ctx context.Context, faults int) Report {
	report := Report{Scenario: r.scenario.Name, Seed: r.Seed, Violations: []string{}}
	if status, err := r.status(ctx); err == nil && status.Workspace == nil {
		report.Passed, report.Skipped = true, "Config.Command has not mounted a workspace"
		return report
	}
	e := &editor{
		top: filepath.Join(r.dir, fabric.HomeSpace, "files"), random: rand.New(rand.NewPCG(r.Seed, 1)),
		files: map[string]string{}, unknown: map[string]bool{}, synced: map[string]string{},
	}
	for ; report.Faults < faults && len(report.Violations) == 0; report.Faults++ {
		found, err := r.workspaceRound(ctx, e, report.Faults)
		if report.Violations = append(report.Violations, found[:min(len(found), maxViolations)]...); err != nil {
			report.Violations = append(report.Violations, err.Error())
		}
	}
	report.Violations = append(report.Violations, r.fsck(ctx)...)
	report.Succeeded, report.Unknown, report.Passed = int(e.succeeded.Load()), int(e.failed.Load()), len(report.Violations) == 0
	return report
}

func (r *runner) workspaceRound(ctx context.Context, e *editor, n int) (faults []string, err error) {
	target := e.succeeded.Load() + 20 + r.random.Int64N(60)
	if err := e.during(ctx, func() error {
		if err := r.await(ctx, "writes succeed", func() bool { return e.succeeded.Load() >= target }); err != nil {
			return err
		}
		return r.scenario.inject(ctx, r, n)
	}); err != nil {
		return nil, err
	}
	stored, err := r.layerContent(ctx)
	if err != nil {
		return nil, err
	}
	faults = e.differences("the layer, after a sync,", e.synced, stored, false)
	if r.exited == nil {
		if err := r.await(ctx, "the mount is dead or gone", func() bool { return fusemount.Dead(r.dir) || !isCovered(r.dir) }); err != nil {
			return faults, err
		}
		if err := r.startSupervisor(ctx); err != nil { // which clears the dead mount away
			return faults, err
		}
	}
	if _, err := fusegw.Sync(ctx, r.dir); err != nil {
		return faults, err
	}
	shown, err := overlayContent(e.top)
	stored, failure := r.layerContent(ctx)
	if err = cmp.Or(err, failure); err != nil {
		return faults, err
	}
	faults = append(faults, e.differences("the workspace", e.files, shown, true)...)
	// What a failed call has left is known now.
	for path := range maps.Clone(e.unknown) {
		if text, exists := shown[path]; exists {
			e.files[path] = text
		} else {
			delete(e.files, path)
		}
	}
	clear(e.unknown)
	return append(faults, e.differences("the layer, after a checkpoint,", shown, stored, true)...), nil
}

// isCovered reports whether a mount has its overlay yet.
func isCovered(mount string) bool {
	var disk unix.Statfs_t
	return unix.Statfs(filepath.Join(mount, fabric.HomeSpace, "files"), &disk) == nil && disk.Type == unix.OVERLAYFS_SUPER_MAGIC
}
