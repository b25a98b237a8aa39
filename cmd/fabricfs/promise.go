package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/fusegw/promise"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/observability"
)

// probeTimeout is how long a URL's server has for its first answer.
const probeTimeout = 30 * time.Second

func newPromiseCommand() *cobra.Command {
	cmd := group("promise", "Offer files to a mount, and fetch their bytes only when they are read")
	cmd.AddCommand(newPromiseServeCommand(), newPromiseListCommand(), newPromiseRemoveCommand())
	return cmd
}

func mountFlag(cmd *cobra.Command, usage string) *string {
	dir := cmd.Flags().String("mount", "", usage)
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("mount", completeMounts))
	return dir
}

func newPromiseServeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve SRC --mount DIR",
		Short: "Promise a directory, a file or an HTTP URL",
		Long: "Make SRC appear under DIR/.promises/, print its path there, and serve its bytes until\n" +
			"interrupted, or until the promise or the mount ends. A URL's server must answer range requests.",
		Example: `  fabricfs promise serve ./dataset --mount /fabric &
  fabricfs promise serve https://example.com/weights.bin --mount /fabric --ttl 12h &`,
		Args: needs(0, "SRC"),
	}
	dir, ttl := mountFlag(cmd, "`directory` of the mount"), cmd.Flags().Duration("ttl", 0, "destroy the promise after this time")
	immutable := cmd.Flags().Bool("immutable", false, "take a URL that has no strong ETag, on your word that it never changes")
	cobra.CheckErr(cmd.MarkFlagRequired("mount"))
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *ttl < 0 {
			return badUsage("--ttl cannot be negative")
		} else if *dir == "" {
			return badUsage("--mount is empty")
		}
		ctx := cmd.Context()
		provider, err := promise.Connect(ctx, *dir)
		if err != nil {
			return err
		}
		defer provider.Close()
		tree, err := treeOf(cmd, args[0], *dir, *immutable)
		if err != nil {
			return err
		}
		tree.Lifetime = *ttl
		promised, err := provider.Commit(ctx, tree)
		if err == nil {
			_, err = fmt.Fprintln(cmd.OutOrStdout(), promised.Path())
		}
		if err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-promised.Done():
		}
		if err = promised.Err(); errors.Is(err, promise.ErrDestroyed) || errors.Is(err, promise.ErrUnmounted) {
			cmd.PrintErrf("Stopped: %v\n", err)
			return nil
		}
		return err
	}
	return cmd
}

func treeOf(cmd *cobra.Command, src, dir string, immutable bool) (promise.Tree, error) {
	if strings.Contains(src, "://") {
		ctx, cancel := context.WithTimeout(cmd.Context(), probeTimeout)
		defer cancel()
		if immutable {
			return promise.FromImmutableURL(ctx, nil, src)
		}
		tree, err := promise.FromURL(ctx, nil, src)
		if errors.Is(err, promise.ErrNoValidator) {
			err = fmt.Errorf("%w; if the file never changes, pass --immutable", err)
		}
		return tree, err
	}
	mount, err := fusegw.MountOf(dir)
	if resolved, _ := fusemount.Resolve(src); err == nil && fusemount.Within(resolved, mount) {
		err = fmt.Errorf("%s holds the mount itself; promise a directory beside or in it", src)
	}
	if err != nil {
		return promise.Tree{}, err
	}
	tree, skipped, err := promise.FromPath(cmd.Context(), src)
	if err == nil && len(skipped) > 0 {
		cmd.PrintErrf("Left out %s, such as %s\n", count(len(skipped), "special file"), safePath(skipped[0]))
	}
	return tree, err
}

// listedPromise is one line of promise ls.
type listedPromise struct {
	Path string `json:"path"`
	observability.Promise
	Jobs []observability.PromiseJob `json:"jobs"`
}

func newPromiseListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "ls", Short: "List promises, their states, and the copies being made of them", Args: needs(0),
		Example: "  fabricfs promise ls --mount /fabric",
	}
	dir, asJSON := mountFlag(cmd, "`directory` of the mount (default all mounts)"), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		mounts, err := fusegw.Mounts()
		if *dir != "" {
			mounts = []string{""}
			mounts[0], err = fusegw.MountOf(*dir)
		}
		if err != nil {
			return err
		}
		list := []listedPromise{}
		for _, mount := range mounts {
			status, err := fusegw.ReadStatus(cmd.Context(), mount)
			if err != nil && *dir != "" {
				return err
			} else if err != nil && !errors.Is(err, fusegw.ErrNotMounted) {
				cmd.PrintErrf("Left out %s: %v\n", mount, err)
			}
			for _, p := range status.Promises.List {
				inMount := filepath.Join(cmp.Or(status.Promises.Dir, layout.PromisesDir.FixedName()), p.Name)
				jobs := slices.DeleteFunc(append([]observability.PromiseJob{}, status.Promises.Jobs...), func(j observability.PromiseJob) bool {
					return !strings.HasPrefix(j.Source+"/", inMount+"/")
				})
				list = append(list, listedPromise{filepath.Join(mount, inMount), p, jobs})
			}
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), list)
		}
		err = printTable(cmd.OutOrStdout(), func(row rowFunc) { promiseRows(list, row) })
		return cmp.Or(err, printTable(cmd.OutOrStdout(), func(row rowFunc) { jobRows(list, row) }))
	}
	return cmd
}

func jobRows(list []listedPromise, row rowFunc) {
	heading := sync.OnceFunc(func() {
		row("")
		row("COPYING", "TO", "PID", "ENTRIES", "SIZE")
	})
	for _, p := range list {
		for _, j := range p.Jobs {
			heading()
			_, inside, _ := strings.Cut(j.Source, p.Name)
			row(safePath(p.Path+inside), safePath(j.Target), strconv.Itoa(j.PID), fmt.Sprintf("%d of %d", j.Entries, j.TotalEntries),
				humanize.IBytes(uint64(j.Bytes))+" of "+humanize.IBytes(uint64(j.TotalBytes)))
		}
	}
}

func promiseRows(list []listedPromise, row rowFunc) {
	if len(list) == 0 {
		row("Nothing is promised.")
		return
	}
	row("PATH", "STATE", "ENTRIES", "SIZE", "CACHED", "EXPIRES", "SOURCE")
	for _, p := range list {
		expires := "-"
		if p.ExpiresAt != nil {
			expires = p.ExpiresAt.Local().Format(time.DateTime)
		}
		row(safePath(p.Path), string(p.State), strconv.Itoa(p.Entries), humanize.IBytes(uint64(p.Bytes)), humanize.IBytes(uint64(p.CachedBytes)), expires, safePath(p.Source))
	}
}

func newPromiseRemoveCommand() *cobra.Command {
	return &cobra.Command{
		Use: "rm PATH", Short: "Destroy a promise, and drop what is cached of it", Args: needs(0, "PATH"),
		Example: "  fabricfs promise rm /fabric/.promises/promise-1",
		RunE:    func(cmd *cobra.Command, args []string) error { return promise.Destroy(cmd.Context(), args[0]) },
	}
}
