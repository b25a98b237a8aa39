package scenarios

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/sqlite"
	"github.com/fabricfs/fabricfs/fusegw"
)

// Config says what a scenario runs on.
type Config struct {
	Seed uint64
	// Faults is how many to inject. Zero is a quick set.
	Faults int
	// Connect opens a connection to the store of a run, which is named by its
	// working directory and is empty at first. It is called several times for
	// one run. The default is a SQLite file in that directory.
	Connect func(ctx context.Context, work string) (fabric.Backend, error)
	// Command returns the command line that mounts that store under a
	// supervisor. Only the scenarios marked Supervised need it.
	Command func(Setup) []string
	// Driver is the path of the fabricfs program, for the scenarios of its CSI driver. Those use the default store.
	Driver string
}

// Setup is what a supervised mount has to be started with. It must also take
// chaos commands, and unmount on SIGTERM. A run may start several mounts of its
// store, with one Work and different Dirs.
type Setup struct {
	Work, Dir string
	// Store is set for a Fleet scenario, and is to be mounted in place of the usual one.
	Store     string
	Deadlines fusegw.Deadlines
	Watchdog  time.Duration
	NoResend  bool
	// CacheSize, unless zero, is that of a read-through cache for promised files.
	CacheSize int
	// Workspace, unless empty, names a scratch layer to mount as one, with CheckpointEvery.
	Workspace       string
	CheckpointEvery time.Duration
}

// Program returns the Command for the fabricfs program and the default store.
func Program(path string) func(Setup) []string {
	return func(s Setup) []string {
		line := []string{
			path, "mount", s.Dir, "--chaos", "--store=" + cmp.Or(s.Store, storeIn(s.Work)), "--state-dir=" + filepath.Join(s.Work, "state"),
			"--watchdog=" + s.Watchdog.String(), fmt.Sprint("--no-resend=", s.NoResend),
		}
		line = append(line, deadlineFlags(s.Deadlines)...)
		if s.CacheSize > 0 {
			line = append(line, "--cache=read-through", fmt.Sprint("--cache-size=", s.CacheSize))
		}
		if s.Workspace != "" {
			line = append(line, "--scratch="+s.Workspace, "--workspace", "--checkpoint="+s.CheckpointEvery.String())
		}
		return line
	}
}

func deadlineFlags(d fusegw.Deadlines) []string {
	return []string{
		"--deadline=lookup=" + d.Lookup.String(), "--deadline=cell-write=" + d.CellWrite.String(),
		"--deadline=handler=" + d.Handler.String(), "--deadline=fsync=" + d.Fsync.String(), "--deadline=probe=" + d.Probe.String(),
	}
}

func storeIn(work string) string { return filepath.Join(work, "fabric.db") }

// Report is the result of one run.
type Report struct {
	Scenario string `json:"scenario"`
	Seed     uint64 `json:"seed"`
	Passed   bool   `json:"passed"`
	Faults   int    `json:"faults"`
	// The clients' operations by outcome. One that is unknown may have landed.
	Succeeded int `json:"succeeded"`
	Failed    int `json:"failed"`
	Unknown   int `json:"unknown"`
	// SlowestMs is the longest system call, and BoundMs the longest allowed.
	SlowestMs  int64    `json:"slowestMs"`
	BoundMs    int64    `json:"boundMs"`
	Violations []string `json:"violations"`
	// Skipped says why the scenario does not apply to this store or this user, if so. It has then passed with no fault.
	Skipped string `json:"skipped,omitempty"`
}

// Run runs one scenario in a temporary directory. A failed check is in the
// report; an error means that the scenario could not be run.
func Run(ctx context.Context, name string, cfg Config) (report Report, err error) {
	all := All()
	i := slices.IndexFunc(all, func(s Scenario) bool { return s.Name == name })
	if i < 0 {
		return report, fmt.Errorf("there is no scenario %q", name)
	}
	scenario := all[i]
	skipped := func(lack string) Report {
		return Report{Scenario: name, Seed: cfg.Seed, Passed: true, Violations: []string{}, Skipped: lack}
	}
	if lack := cfg.lacksVolumes(); scenario.volumes && lack != "" {
		return skipped(lack), nil
	} else if scenario.Supervised && !scenario.volumes && cfg.Command == nil {
		return report, fmt.Errorf("scenario %s needs Config.Command", name)
	}
	if cfg.Connect == nil {
		cfg.Connect = func(ctx context.Context, work string) (fabric.Backend, error) { return sqlite.Open(ctx, storeIn(work)) }
	}
	work, err := os.MkdirTemp("", "fabricfs-chaos-")
	if err != nil {
		return report, err
	}
	r := &runner{Config: cfg, scenario: scenario, work: work, dir: filepath.Join(work, "mount"), random: rand.New(rand.NewPCG(cfg.Seed, 0))}
	defer func() { err = errors.Join(err, r.tearDown(), os.RemoveAll(work)) }()
	if err := r.connect(ctx); err != nil {
		return report, err
	} else if lack := r.lacksWorkspaces(); scenario.workspace && lack != "" {
		return skipped(lack), nil
	} else if lack := r.lacksBuckets(); scenario.bucket && lack != "" {
		return skipped(lack), nil
	} else if err := r.setUp(ctx); err != nil {
		return report, err
	}
	exercise := r.exercise
	if scenario.workspace {
		exercise = r.exerciseWorkspace
	}
	report = exercise(ctx, cmp.Or(cfg.Faults, scenario.quick))
	return report, ctx.Err()
}

// exercise injects the faults under load, and checks the history.
func (r *runner) exercise(ctx context.Context, faults int) Report {
	report := Report{Scenario: r.scenario.Name, Seed: r.Seed, Violations: []string{}}
	r.load = startWorkload(r.traffic(), r.Seed)
	restores := r.startRestores(ctx)
	r.startContent(ctx)
	err := errors.Join(r.startPromise(ctx), r.awaitProgress(ctx), r.awaitContent(ctx))
	for ; err == nil && report.Faults < faults; report.Faults++ {
		if err = r.scenario.inject(ctx, r, report.Faults); err == nil {
			err = errors.Join(r.awaitProgress(ctx), r.awaitReads(ctx), r.awaitContent(ctx))
		}
	}
	if r.backend != nil {
		r.backend.Set(noFault)
	}
	if err == nil {
		err = errors.Join(r.awaitLocks(ctx), restores.awaitRound(ctx))
	}
	report.Violations = slices.Concat(report.Violations, r.promised.stop(), r.content.stop(), restores.stop())
	history, stopped := r.load.stop()
	if err = errors.Join(err, stopped); err == nil {
		err = r.awaitRest(ctx)
	}
	if err != nil {
		report.Violations = append(report.Violations, err.Error())
	} else {
		for i, mounted := range r.mounts() {
			if mounted.wentOffline.Load() && len(r.peers) > 0 { // on a busy machine, a deadline can cause that
				history.allowLag(i)
			}
		}
		report.Violations = append(report.Violations, history.check(ctx, r.store, r.load.places(), r.bound())...)
		report.Violations = slices.Concat(report.Violations, r.checkLabels(ctx), restores.checkLast(ctx), r.checkBucket(ctx))
	}
	report.Violations = append(report.Violations, r.fsck(ctx)...)
	report.Succeeded, report.Failed, report.Unknown = history.count(succeeded), history.count(failed), history.count(unknown)
	report.SlowestMs, report.BoundMs = history.slowest.Milliseconds(), r.bound().Milliseconds()
	report.Passed = len(report.Violations) == 0
	return report
}

// fsck checks the store while the mounts are still up, if it can be checked.
func (r *runner) fsck(ctx context.Context) (faults []string) {
	if store, ok := r.store.(fabric.Fsck); ok {
		if _, err := store.Fsck(ctx, false, func(d fabric.Damage) { faults = append(faults, "fsck: "+d.Path+": "+d.Problem) }); err != nil {
			faults = append(faults, "fsck: "+err.Error())
		}
	}
	return faults
}
