package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/model/pattern"
	"github.com/fabricfs/fabricfs/messages"
)

// register adds the flags that mount and run share.
func (m *mountCommand) register(cmd *cobra.Command) {
	m.opts.CacheBudget, m.opts.BufferBudget = fusegw.DefaultCacheBudget, fusegw.DefaultBufferBudget
	f := cmd.Flags()
	m.flags = f
	f.BoolVar(&m.opts.Demo, "demo", false, "add sample pieces, once")
	f.StringArrayVarP(&m.spaces, "space", "s", nil, "show only the space with this `name` (repeatable)")
	f.BoolVar(&m.opts.ReadOnly, "read-only", false, "refuse all writes")
	f.BoolVar(&m.opts.Pin, "pin", false, "have a new scratch layer stand on the store as it is now")
	f.BoolVar(&m.opts.Workspace, "workspace", false, "keep the changes to files/ on a local disk, at its speed, and store them in the scratch layer at checkpoints")
	f.DurationVar(&m.opts.CheckpointEvery, "checkpoint", fusegw.DefaultCheckpointEvery, "pause between a workspace's checkpoints")
	f.StringVar(&m.opts.WorkspaceDir, "workspace-dir", "", "`directory` on a local disk for a workspace's files (default in the state directory)")
	f.StringVar(&m.opts.From, "from", "", "show this stack of snapshots, `REF[+REF...]`, as home or the one --space; read-only without --scratch")
	f.BoolVar(&m.opts.AllowOther, "allow-other", false, "let other users in, as far as the files' modes allow")
	f.Var(idFlag{&m.opts.UID}, "uid", "user `ID` that owns the cells, the generated files and an unclaimed files/; implies --allow-other")
	f.Var(idFlag{&m.opts.GID}, "gid", "group `ID` of those")
	f.BoolVar(&m.opts.GroupWrites, "group-writes", false, "let the members of that group write too, as Kubernetes' fsGroup does")
	f.BoolVar(&m.opts.NoExec, "noexec", false, "let no program on the mount be run, nor a handler's or a tool's file")
	f.StringVar(&m.ack, "ack", string(fusegw.AckClose), "`mode` of acknowledgement: close, write or local")
	f.StringVar((*string)(&m.opts.Arrays), "arrays", string(fusegw.ArraysRenumber), "`mode` of arrays: renumber, or stable to keep the other elements' names when one is removed")
	f.StringVar((*string)(&m.opts.Consistency), "consistency", string(fusegw.CloseToOpen), "`kind`: close-to-open, or eventual to spare each open a check of the store")
	f.BoolVar(&m.opts.LocalLocks, "local-locks", false, "leave flock and fcntl to the kernel: faster, but unknown to other mounts")
	f.StringArrayVar(&m.deadlines, "deadline", nil, deadlineUsage)
	f.Var(byteSize{&m.opts.CacheBudget}, "cell-memory", "memory for cached cells")
	f.Var(byteSize{&m.opts.BufferBudget}, "buffer-memory", "memory for writes not yet committed")
	f.DurationVar(&m.opts.PatternTimeLimit, "pattern-time", pattern.DefaultTimeLimit, "stop a pattern's code after this time")
	f.StringVar(&m.opts.Program, "exec-path", "", "`path` at which handlers and tools find this program (default where it is now)")
	labels := &m.opts.CFC
	f.StringVar((*string)(&labels.Mode), "cfc-mode", string(fusegw.CFCDisabled), "`mode`: disabled, observe, enforce-explicit or enforce-strict")
	f.BoolVar(&labels.Annotations, "cfc-annotations", false, "show labels as xattrs even in mode disabled")
	f.StringVar((*string)(&labels.Namespace), "cfc-xattr-namespace", string(fusegw.CFCBoth), "`prefixes` of those xattrs: trusted, compat or both")
	f.BoolVar(&labels.WritebackXattrs, "cfc-writeback-xattrs", false, "accept prepares, without which an enforcing mount cannot be written")
	f.StringVar(&labels.StatePath, "cfc-writeback-state", "", "`file` that keeps the prepares (default in the state directory)")
	promises := &m.opts.Promises
	promises.CacheSize = fusegw.DefaultCacheSize
	f.StringVar((*string)(&promises.Cache), "cache", string(fusegw.CacheOff), "`policy` for promised files: off, or read-through to keep them on disk")
	f.Var(byteSize{&promises.CacheSize}, "cache-size", "disk space for that cache, and for the host's cache of object storage, which keeps the last size given")
	f.StringVar(&promises.CacheDir, "cache-dir", "", "`directory` for both caches (default the state directory)")
	f.DurationVar(&promises.Expiry, "promise-expiry", fusegw.DefaultPromiseExpiry, "destroy a promise this long after its provider has gone")
	f.BoolVar(&m.opts.PromisesOnly, "promises-only", false, "use no store, and show the promises in the mount's root, as libfusepromise expects")
	f.DurationVar(&m.opts.RequestTimeout, "request-timeout", 0, "have the kernel abort the mount if a request is unanswered for this time, from 15s to 18h, or 0 for never; a wait for a lock ends after half (default 10m with --local-locks, else none)")
	f.DurationVar(&m.watchdog, "watchdog", fusegw.DefaultWatchdog, "replace a hung serving process within this time")
	f.DurationVar(&m.opts.LeaseTimeout, "lease-timeout", 0, "stay in the fleet for this time without a beat, if the store's own is shorter")
	f.DurationVar(&m.opts.SentinelEvery, "sentinel-interval", fusegw.DefaultSentinelEvery, "compare the hottest cells with the store this often")
	f.DurationVar(&m.opts.AuditEvery, "audit-interval", fusegw.DefaultAuditEvery, "compare all that is cached with the store this often")
	f.StringVar(&m.metrics, "metrics", "", "serve /metrics, /healthz and /readyz at this `address`")
	f.BoolVar(&m.chaos, "chaos", false, "let 'fabricfs chaos kill' at this mount's actors")
	f.StringVar(&m.logLevel, "log-level", "info", "`level`: trace, debug, info, warn or error")
	f.BoolVar(&m.debug, "debug", false, "log at level debug (default $CF_FUSE_DEBUG)")
	f.StringVar(&m.role, "role", "", "")
	f.StringVar(&m.instance, "instance", "", "")
	f.StringVar(&m.opts.Chunks.CacheDir, "host-cache-dir", "", "")
	f.BoolVar(&m.opts.Chaos.NoResend, "no-resend", false, "")
	f.BoolVar(&m.confined, "confined", cmd.Name() == "run", "")
	for _, name := range [...]string{"role", "instance", "host-cache-dir", "no-resend", "confined"} {
		f.Lookup(name).Hidden = true
	}
	completeWith(cmd, "cfc-mode", "disabled", "observe", "enforce-explicit", "enforce-strict")
	completeWith(cmd, "cfc-xattr-namespace", "trusted", "compat", "both")
	completeWith(cmd, "cache", "off", "read-through")
	completeWith(cmd, "ack", "close", "write", "local")
	completeWith(cmd, "arrays", "renumber", "stable")
	completeWith(cmd, "consistency", "close-to-open", "eventual")
	completeWith(cmd, "log-level", "trace", "debug", "info", "warn", "error")
}

const deadlineUsage = "`CLASS=DURATION` for cached, lookup, readdir, cell-write, handler, source-write, fsync or probe (repeatable)"

func setDeadlines(deadlines *fusegw.Deadlines, assignments []string) error {
	for _, assignment := range assignments {
		if err := (*messages.Deadlines)(deadlines).Set(assignment); err != nil {
			return err
		}
	}
	return nil
}

func (m *mountCommand) validate() (err error) {
	if err := setDeadlines(&m.opts.Deadlines, m.deadlines); err != nil {
		return err
	}
	if (m.debug || os.Getenv("CF_FUSE_DEBUG") == "1") && !m.flags.Changed("log-level") {
		m.logLevel = zerolog.DebugLevel.String()
	}
	if m.level, err = parseLevel(m.logLevel); err != nil {
		return err
	}
	if mode := os.Getenv("CF_CFC_MODE"); mode != "" && !m.flags.Changed("cfc-mode") {
		if err := m.flags.Set("cfc-mode", mode); err != nil {
			return err
		}
	}
	if m.opts.CFC.Mode == "" || m.opts.CFC.Namespace == "" {
		return errors.New("--cfc-mode and --cfc-xattr-namespace cannot be empty")
	}
	// What the file says is for the mounts that it suits.
	asked := func(name string) bool {
		return m.flags.Changed(name) && m.role == "" && !slices.Contains(m.config.given, name)
	}
	if m.flags.Changed("cache-size") {
		m.opts.Chunks.CacheSize = int64(m.opts.Promises.CacheSize)
	}
	if asked("checkpoint") && !m.opts.Workspace && os.Getenv("FABRICFS_CHECKPOINT") == "" {
		return errors.New("--checkpoint needs --workspace")
	}
	if m.flags.Changed("request-timeout") && m.opts.RequestTimeout == 0 {
		m.opts.RequestTimeout = -1
	}
	if m.opts.CheckpointEvery <= 0 {
		return errors.New("--checkpoint needs a duration above zero, such as 30s")
	}
	if err := checkServing(m.watchdog, m.metrics); err != nil {
		return err
	}
	stores := m.options()
	m.opts.Ack, m.opts.Store, m.opts.Routes, m.opts.Scratch = fusegw.AckMode(m.ack), stores.Store, stores.Routes, stores.Scratch
	m.opts.Spaces, m.opts.CommonFabric.Identity, m.opts.Remote, m.opts.Author = m.spaces, m.identity, m.remote, m.author
	if m.flags.Changed("from") && m.opts.From == "" {
		return errors.New("--from is empty; name a snapshot, or leave the flag out to show the store itself")
	}
	if location.IsServer(m.store) && !m.confined {
		m.opts.CommonFabric.Connect, m.opts.Spaces = m.opts.Spaces, nil
	}
	m.opts.Logger, m.opts.Warn = new(newLogger(m.level)), warn
	if m.role == "" || m.role == roleDaemon { // once for the user, and once for a background mount's log
		warnOfIgnoredTelemetry(m.opts.Logger)
	}
	return m.opts.Validate()
}

func checkServing(watchdog time.Duration, metrics string) error {
	if watchdog < fusegw.MinWatchdog {
		return fmt.Errorf("--watchdog needs at least %s", fusegw.MinWatchdog)
	} else if _, _, err := net.SplitHostPort(metrics); err != nil && metrics != "" {
		return errors.New("--metrics needs HOST:PORT, as in 127.0.0.1:9464")
	}
	return nil
}
