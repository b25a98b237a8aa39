package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/mattn/go-isatty"
	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/observability"
)

const (
	watchInterval = time.Second
	// Terminal controls: the alternate screen without a cursor, and a blank one.
	enterScreen = "\x1b[?1049h\x1b[?25l"
	leaveScreen = "\x1b[?25h\x1b[?1049l"
	clearScreen = "\x1b[H\x1b[2J"
)

// statusView prints the status of one mount or, without dir, of all.
type statusView struct {
	dir    string
	asJSON bool
	// previous is the last status seen, for rates.
	previous   fusegw.Status
	previousAt time.Time
}

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status [DIR]",
		Short: "Show one mount, or list all",
		Long:  "Show the mount at DIR, and exit 1 unless it answers. Without DIR, list the mounts that the kernel has.",
		Example: `  fabricfs status
  fabricfs status --watch /fabric
  fabricfs status --json /fabric | jq .connection.state`,
		Args:              needs(1, "DIR"),
		ValidArgsFunction: completeMounts,
	}
	asJSON, watch := jsonFlag(cmd), cmd.Flags().Bool("watch", false, "keep the view up to date, until interrupted")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		view := &statusView{asJSON: *asJSON}
		if len(args) > 0 {
			view.dir = args[0]
		}
		if *watch {
			return view.watch(cmd.Context(), os.Stdout)
		}
		return view.print(cmd.Context(), cmd.OutOrStdout())
	}
	return cmd
}

// watch sends controls of its own, so it takes a writer that does not escape.
func (v *statusView) watch(ctx context.Context, w io.Writer) error {
	start := ""
	if isatty.IsTerminal(os.Stdout.Fd()) && !v.asJSON {
		_, _ = io.WriteString(w, enterScreen)
		defer func() { _, _ = io.WriteString(w, leaveScreen) }()
		start = clearScreen
	}
	for {
		frame := bytes.NewBufferString(start)
		if err := v.print(ctx, escaping{frame}); errors.Is(err, fusegw.ErrNotMounted) {
			return err
		} else if err != nil && !v.asJSON {
			_, _ = fmt.Fprintln(escaping{frame}, err)
		}
		if _, err := fmt.Fprintln(w, frame); err != nil {
			return err
		}
		select {
		case <-time.After(watchInterval):
		case <-ctx.Done():
			return nil
		}
	}
}

func (v *statusView) print(ctx context.Context, w io.Writer) error {
	if v.dir == "" {
		return v.printAll(ctx, w)
	}
	text, err := fusegw.ReadStatusText(ctx, v.dir)
	if err != nil {
		return err
	}
	if v.asJSON {
		_, err = fmt.Fprintf(w, "%s\n", text)
		return err
	}
	var s fusegw.Status
	if err := json.Unmarshal(text, &s); err != nil {
		return err
	}
	defer func() { v.previous, v.previousAt = s, time.Now() }()
	return errors.Join(printTable(w, func(row rowFunc) { v.summary(s, row) }), printTable(w, func(row rowFunc) {
		row()
		row("ACTOR", "QUEUED", "CAPACITY", "RESTARTS")
		for _, a := range s.Actors {
			row(a.Name, strconv.Itoa(a.Queued+a.Waiting), strconv.Itoa(a.Capacity), strconv.Itoa(a.Restarts))
		}
	}), printTable(w, func(row rowFunc) {
		if len(s.Fleet.Gateways) > 0 {
			row()
			row("GATEWAY", "ROLE", "FEED", "HOST", "PID", "MOUNT")
		}
		for _, g := range s.Fleet.Gateways {
			role := map[bool]string{true: observability.Leader, false: observability.Follower}[g.Leader]
			row(g.ID, role, feedMode(g.Realtime), safePath(g.Host), strconv.Itoa(g.PID), safePath(g.Mount))
		}
	}))
}

func feedMode(realtime bool) string {
	return map[bool]string{true: "realtime", false: "polling"}[realtime]
}

func describeCheckpoints(w *observability.Workspace) string {
	text := "files/ is on the local disk, and has had no checkpoint yet"
	if w.LastCheckpoint != nil {
		text = fmt.Sprintf("files/ is on the local disk, and the store as of the checkpoint at %s, with %s being written",
			w.LastCheckpoint.Local().Format(time.DateTime), count(w.Writing, "file"))
	}
	if w.LastError != nil {
		text += "; the newest failed: " + *w.LastError
	}
	return text
}

func (v *statusView) summary(s fusegw.Status, row rowFunc) {
	row("mount", v.dir)
	row("store", s.APIURL)
	for _, q := range s.Quotas {
		row("quota", fmt.Sprintf("%s: %s, inodes %s", safePath(q.Space), describeBytes(q), describeUsage(q.Used.Inodes, q.Limit.Inodes, humanize.Comma)))
	}
	if c := s.Connection; c.Disconnected && c.LastError != nil {
		row("connection", fmt.Sprintf("%s after %d attempts: %s", c.State, c.ReconnectAttempts, *c.LastError))
	} else {
		row("connection", c.State)
	}
	if server := s.CommonFabric; server != nil {
		row("server", fmt.Sprintf("as %s, execution %s, %s refused", server.Identity, server.ServerExecution, count(len(server.Refused), "space")))
	}
	row("mode", fmt.Sprintf("ack %s, read-only %t", s.Ack, s.ReadOnly))
	if s.Workspace != nil {
		row("workspace", describeCheckpoints(s.Workspace))
	}
	row("locks", fmt.Sprintf("%s, %d waiting, %d lost", count(s.Locks.Files, "file"), s.Locks.Waiting, s.Locks.Lost))
	row("fleet", fmt.Sprintf("%s, %s, %s repaired", s.Fleet.Role, feedMode(s.Fleet.Realtime), count(int(s.Audit.Drift), "drift")))
	row("process", fmt.Sprintf("supervisor %d, server %d since %s, %d restarts",
		s.Process.SupervisorPID, s.Process.ChildPID, s.StartedAt.Local().Format(time.DateTime), s.Process.Restarts))
	r, m := s.Requests, s.Mutations
	row("requests", fmt.Sprintf("%d in flight, %d completed%s, %d timed out",
		r.InFlight, r.Completed, v.rate(v.previous.Requests.Completed, r.Completed), r.TimedOut))
	row("mutations", fmt.Sprintf("%d queued, %d in flight, %d succeeded%s, %d failed, %d unknown",
		m.Queued, m.InFlight, m.Succeeded, v.rate(v.previous.Mutations.Succeeded, m.Succeeded), m.Failed, m.Unknown))
	row("memory", fmt.Sprintf("%s of cells, %s of buffers, %d nodes",
		humanize.IBytes(uint64(s.Memory.CacheBytes)), humanize.IBytes(uint64(s.Memory.BufferBytes)), s.Memory.Nodes))
	if p := s.Promises; p.Cache.Dir == "" {
		row("cache", p.Cache.Policy)
	} else {
		row("cache", fmt.Sprintf("%s, %s of %s, %d hits, %d misses",
			p.Cache.Policy, humanize.IBytes(uint64(p.Cache.Bytes)), humanize.IBytes(uint64(p.Cache.BudgetBytes)), p.Cache.Hits, p.Cache.Misses))
	}
	for _, t := range s.Chunks {
		if row("chunks", describeTraffic(t)); t.LastError != "" {
			row("chunks error", t.LastErrorAt.Local().Format(time.DateTime)+" "+t.LastError)
		}
	}
	if s.Writes.LastError != nil {
		row("last error", *s.Writes.LastError)
	}
	if s.LogFile != nil {
		row("log", *s.LogFile)
	}
}

func (v *statusView) rate(before, now uint64) string {
	if v.previousAt.IsZero() || now < before {
		return ""
	}
	return fmt.Sprintf(" (%.0f/s)", float64(now-before)/time.Since(v.previousAt).Seconds())
}

// listedMount is one mount in the output of status without DIR.
type listedMount struct {
	Dir string `json:"dir"`
	// State is the connection's, or "dead" or "not-answering".
	State  string         `json:"state"`
	Error  string         `json:"error,omitempty"`
	Status *fusegw.Status `json:"status,omitempty"`
}

func (v *statusView) printAll(ctx context.Context, w io.Writer) error {
	dirs, err := fusegw.Mounts()
	if err != nil {
		return err
	}
	mounts := make([]listedMount, len(dirs))
	for i, dir := range dirs {
		switch status, err := fusegw.ReadStatus(ctx, dir); {
		case err == nil:
			mounts[i] = listedMount{Dir: dir, State: status.Connection.State, Status: &status}
		case errors.Is(err, fusegw.ErrDead):
			mounts[i] = listedMount{Dir: dir, State: "dead", Error: err.Error()}
		default:
			mounts[i] = listedMount{Dir: dir, State: "not-answering", Error: err.Error()}
		}
	}
	if v.asJSON {
		return printJSON(w, mounts)
	}
	return printTable(w, func(row rowFunc) {
		if len(mounts) == 0 {
			row("Nothing is mounted.")
			return
		}
		row("MOUNT", "STATE", "STORE")
		for _, m := range mounts {
			if m.Status != nil {
				row(m.Dir, m.State, m.Status.APIURL)
			} else {
				row(m.Dir, m.State, m.Error)
			}
		}
	})
}
