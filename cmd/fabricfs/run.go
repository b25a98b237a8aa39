package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/privatens"
	"github.com/fabricfs/fabricfs/internal/statedir"
	"github.com/fabricfs/fabricfs/supervisor/monitor"
)

// runCommand is the run command's flags. Its runner process has the run's
// folder as its state directory.
type runCommand struct {
	*mountCommand
	at   string
	link int
}

func newRunCommand(p *storeFlags) *cobra.Command {
	r := &runCommand{mountCommand: &mountCommand{storeFlags: p}}
	cmd := &cobra.Command{
		Use:   "run [flags] -- CMD [ARG...]",
		Short: "Run a command with a mount of its own at /fabric",
		Long: `Run CMD with the store mounted at /fabric, where no other process sees it. The
mount ends when CMD does. The exit status is CMD's, or 1 if that is 0 and a write
failed at or after its close.

With --scratch, all changes go to a layer; see 'fabricfs sandbox'.

This isolates CMD's view of the fabric. It is not a security sandbox.`,
		Example: `  fabricfs run --demo -- bash
  fabricfs run --space team --scratch try1 --pin --author agent-1 -- ./agent
  fabricfs run --from base+tools --scratch try2 -- make`,
		Args: func(_ *cobra.Command, args []string) error { return needs(0, "CMD")(nil, args[:min(len(args), 1)]) },
		RunE: r.run,
	}
	r.register(cmd)
	f := cmd.Flags()
	f.SetInterspersed(false)
	f.StringVar(&r.at, "at", "/fabric", "`directory` at which CMD sees the mount")
	f.IntVar(&r.link, "link", 0, "")
	f.Lookup("link").Hidden = true
	return cmd
}

// monitorTimeout is how long a run outlasts a monitor that has stopped sending heartbeats.
func (r *runCommand) monitorTimeout() time.Duration { return 3 * r.watchdog }

func (r *runCommand) run(cmd *cobra.Command, args []string) (err error) {
	if err := r.validate(); err != nil {
		return usageError{error: err}
	}
	if at, err := fusemount.Resolve(r.at); r.at == "" || err == nil && at == "/" {
		return badUsage("--at needs a directory below the root")
	}
	if r.role == roleRunner {
		return r.runInNamespace(cmd, args)
	}
	if err := r.resolvePaths(r.at); err != nil {
		return err
	}
	if err := statedir.Ensure(r.stateDir); err != nil {
		return err
	}
	lease, err := privatens.NewLease(statedir.Runs(r.stateDir), r.dir)
	if err != nil {
		return err
	}
	r.stateDir = lease.Dir
	line, err := r.commandLine("run", roleRunner)
	var status int
	if err == nil {
		status, err = monitor.Run(func(link int) []string {
			return slices.Concat(line, []string{"--at=" + r.dir, "--link=" + strconv.Itoa(link), "--"}, args)
		}, r.monitorTimeout())
	}
	if err = errors.Join(err, lease.End()); err != nil || status == 0 {
		return err
	}
	monitor.ReraiseInterrupt(status)
	return exitStatus(status)
}

// runInNamespace mounts in the new namespace, and runs the workload there.
func (r *runCommand) runInNamespace(cmd *cobra.Command, args []string) error {
	runner := monitor.Join(r.link, r.monitorTimeout())
	defer func() {
		if runner.Orphaned() {
			_, _ = privatens.Clear(r.stateDir) // sandbox prune removes any leftovers
		}
	}()
	supervision, err := r.enterNamespace()
	if err != nil {
		return err
	}
	// Signals are for the workload, which decides when the mount ends.
	ctx, unmount := context.WithCancel(context.WithoutCancel(cmd.Context()))
	defer unmount()
	ready, ended := make(chan struct{}), make(chan struct{})
	supervision.Ready = func() { close(ready) }
	var mountErr error
	go func() {
		defer close(ended)
		mountErr = fusegw.Supervise(ctx, r.dir, r.opts, supervision)
	}()
	select {
	case <-ready:
	case <-ended:
		return mountErr
	}
	// The workload's own fabricfs commands work on the same store and layer, if they need no password.
	status, err := runner.Run(args, slices.Concat(r.withoutSecrets(ctx), r.variables(location.Redact), []string{"FABRICFS_SCRATCH=" + r.scratch, "FABRICFS_AUTHOR=" + r.author}), ended)
	if err == nil {
		err = reportLateFailures(ctx, cmd, r.dir)
	}
	unmount()
	<-ended
	if err = errors.Join(mountErr, err); status == 0 {
		return err
	} else if err != nil {
		cmd.PrintErrf("fabricfs: %v\n", err)
	}
	return exitStatus(status)
}

// withoutSecrets returns the environment, but for the variables that give access to the store or its bucket.
func (r *runCommand) withoutSecrets(ctx context.Context) []string {
	var secrets []string
	if location.IsPostgres(r.store) {
		secrets = append(secrets, "PGPASSWORD")
	}
	if os.Getenv("AWS_SECRET_ACCESS_KEY") != "" {
		if status, err := fusegw.ReadStatus(ctx, r.dir); err != nil || len(status.Chunks) > 0 {
			secrets = append(secrets, "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
		}
	}
	return slices.DeleteFunc(os.Environ(), func(variable string) bool {
		name, _, _ := strings.Cut(variable, "=")
		return slices.Contains(secrets, name)
	})
}

func (r *runCommand) enterNamespace() (s fusegw.Supervision, err error) {
	if err := r.resolve(r.at); err != nil {
		return s, err
	}
	s, err = r.supervision()
	if err != nil {
		return s, err
	}
	s.Cover = true
	// The terminal is the workload's, unless a log was asked for.
	if !r.flags.Changed("log-level") {
		s.Output, err = statedir.OpenLog(r.home)
		if err != nil {
			return s, err
		}
		r.opts.Logger = new(r.opts.Logger.Output(escaping{s.Output}))
	}
	return s, privatens.Enter(r.dir, filepath.Join(r.stateDir, "root"))
}

// reportLateFailures lists the writes that failed at or after close, which programs seldom check.
func reportLateFailures(ctx context.Context, cmd *cobra.Command, dir string) error {
	report, err := fusegw.Sync(ctx, dir)
	late := slices.DeleteFunc(report.Failures, func(f fusegw.Failure) bool { return !f.AtClose() })
	printFailures(cmd, late)
	if len(late) > 0 {
		return fmt.Errorf("%d of the command's writes failed at or after their close", len(late))
	}
	return err
}
