package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
)

func newSnapshotCommand(p *storeFlags) *cobra.Command {
	cmd := group("snapshot", "Save, name, compare and copy states of a space")
	cmd.Long = `A snapshot is one space, whole and immutable, named by a digest of its content. A REF is
a digest, its first four or more digits, a tag, or TAG~N for what the tag named N moves ago.
A mount shows it as SPACE/.snapshots/REF.`
	cmd.Example = `  fabricfs snapshot create home --tag before
  fabricfs snapshot diff before --patch
  fabricfs restore home before`
	cmd.AddCommand(
		newSnapshotCreateCommand(p), newSnapshotListCommand(p), newSnapshotTagCommand(p), newSnapshotLogCommand(p), newSnapshotRemoveCommand(p),
		newSnapshotDiffCommand(p), newSnapshotAutoCommand(p), newSnapshotCopyCommand(p, "push"), newSnapshotCopyCommand(p, "pull"),
	)
	return cmd
}

// withSnapshots says where to look for one that is not found. Only a diff and a restore work in the scratch layer.
func (p *storeFlags) withSnapshots(cmd *cobra.Command, work func(*fusegw.Client) error) error {
	flags := *p
	if cmd.Name() != "diff" && cmd.Name() != "restore" {
		flags.scratch = ""
	}
	err := flags.withClient(cmd, work)
	if errors.Is(err, fabric.ErrNotFound) && (strings.HasPrefix(err.Error(), "snapshot ") || strings.HasPrefix(err.Error(), "tag ")) {
		return fmt.Errorf("%w; `fabricfs snapshot ls` lists those there are", err)
	}
	return err
}

// printDigest prints only that, for a script, or all of the snapshot as JSON.
func printDigest(cmd *cobra.Command, s fabric.Snapshot, asJSON bool) error {
	if asJSON {
		return printJSON(cmd.OutOrStdout(), s)
	}
	_, err := fmt.Fprintln(cmd.OutOrStdout(), s.Digest)
	return err
}

func newSnapshotCreateCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use: "create SPACE", Short: "Save a space, and print its digest", Args: needs(0, "SPACE"),
		Long: "Save a space, and print its digest. With --scratch, or inside a run that has a layer, save it as that shows it.",
		Example: `  fabricfs snapshot create home --tag release/1 --message 'tests pass'
  fabricfs snapshot create home --scratch try1 --changes-only --tag tools`,
	}
	var opts fusegw.SnapshotOptions
	cmd.Flags().StringVarP(&opts.Tag, "tag", "t", "", "move the tag with this `name` to it")
	cmd.Flags().StringVarP(&opts.Message, "message", "m", "", "`text` for listings")
	cmd.Flags().BoolVar(&opts.ChangesOnly, "changes-only", false, "save just the layer's additions and removals, to stack with --from")
	progress, end := progressFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if opts.ChangesOnly && p.scratch == "" {
			return badUsage("--changes-only needs a layer: give --scratch, or run this inside a run that has one")
		} else if cmd.Flags().Changed("tag") && opts.Tag == "" {
			return badUsage("--tag is empty")
		}
		opts.Layer, opts.Progress = p.scratch, progress
		return p.withSnapshots(cmd, func(client *fusegw.Client) error {
			made, err := client.CreateSnapshot(cmd.Context(), args[0], opts)
			end()
			if err != nil {
				return err
			}
			return printDigest(cmd, made, *asJSON)
		})
	}
	return cmd
}

func localTime(t time.Time) string { return t.Local().Format(time.DateTime) }

func newSnapshotListCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use: "ls [SPACE]", Aliases: []string{"list"}, Short: "List the snapshots, newest first", Args: needs(1, "SPACE"),
		Example: "  fabricfs snapshot ls\n  fabricfs snapshot ls home --json",
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return p.withSnapshots(cmd, func(client *fusegw.Client) error {
			all, err := client.Snapshots(cmd.Context(), append(args, "")[0])
			if err != nil {
				return err
			} else if *asJSON {
				return printJSON(cmd.OutOrStdout(), all)
			}
			return printTable(cmd.OutOrStdout(), func(row rowFunc) {
				for _, s := range all {
					row(s.Digest.String(), s.Space, localTime(s.Created), cmp.Or(strings.Join(s.Tags, ","), "-"), cmp.Or(s.Name, "-"), describeSnapshot(s))
				}
			})
		})
	}
	return cmd
}

func describeSnapshot(s fabric.Snapshot) (text string) {
	for i, kind := range []string{"automatic", "changes only", "partial"} {
		if []bool{s.Automatic, s.ChangesOnly, s.Partial}[i] {
			text += "(" + kind + ") "
		}
	}
	return strings.TrimSpace(text + s.Message)
}

func newSnapshotTagCommand(p *storeFlags) *cobra.Command {
	return &cobra.Command{
		Use: "tag REF TAG", Short: "Move a tag to a snapshot", Example: "  fabricfs snapshot tag 3fa91c release/1", Args: needs(0, "REF", "TAG"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return p.withSnapshots(cmd, func(client *fusegw.Client) error { return client.MoveTag(cmd.Context(), args[0], args[1]) })
		},
	}
}

func newSnapshotLogCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{Use: "log TAG", Short: "Show what a tag has named, newest first", Example: "  fabricfs snapshot log release/1", Args: needs(0, "TAG")}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return p.withSnapshots(cmd, func(client *fusegw.Client) error {
			moves, err := client.TagHistory(cmd.Context(), args[0])
			if err != nil {
				return err
			} else if *asJSON {
				return printJSON(cmd.OutOrStdout(), moves)
			}
			return printTable(cmd.OutOrStdout(), func(row rowFunc) {
				for _, m := range moves {
					row(m.Ref, m.Digest.String(), localTime(m.Time), cmp.Or(m.Name, "-"), map[bool]string{true: "(removed)", false: m.Message}[m.Removed])
				}
			})
		})
	}
	return cmd
}

func newSnapshotRemoveCommand(p *storeFlags) *cobra.Command {
	return &cobra.Command{
		Use: "rm REF", Aliases: []string{"remove"}, Short: "Remove a snapshot", Example: "  fabricfs snapshot rm release/1~1", Args: needs(0, "REF"),
		Long: "Remove a snapshot and its tags, unless a layer or a mount stands on it.\nGiven one of several tags of a snapshot, remove only that tag.",
		RunE: func(cmd *cobra.Command, args []string) error {
			return p.withSnapshots(cmd, func(client *fusegw.Client) error {
				kept, err := client.RemoveSnapshot(cmd.Context(), args[0])
				if kept && err == nil {
					cmd.PrintErrf("removed the tag %s; the snapshot stays, since it has others\n", args[0])
				}
				return err
			})
		},
	}
}

func newSnapshotDiffCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use: "diff REF [REF]", Short: "Show what has changed since a snapshot, or between two", Args: needs(1, "REF", "REF"),
		Example: "  fabricfs snapshot diff before\n  fabricfs snapshot diff release/1~1 release/1 --patch",
	}
	asPatch, asJSON := diffFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var patch io.Writer
		if *asPatch {
			patch = streamOut(cmd)
		}
		return p.withSnapshots(cmd, func(client *fusegw.Client) error {
			changes, err := client.DiffSnapshots(cmd.Context(), args[0], append(args, "")[1], patch)
			if err != nil || *asPatch {
				return err
			}
			return printChanges(cmd, changes, *asJSON)
		})
	}
	return cmd
}

func newSnapshotAutoCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use: "auto [SPACE]", Short: "Have snapshots made at intervals, or list such schedules", Args: needs(1, "SPACE"),
		Long: `Have the leader among the store's mounts save a space at intervals, and remove all but the
newest of those snapshots. It leaves one that has a tag, or that a layer stands on.
Without --every, --keep or --off, list the schedules.`,
		Example: "  fabricfs snapshot auto home --every 10m --keep 144\n  fabricfs snapshot auto home --off",
	}
	var schedule fabric.Schedule
	cmd.Flags().DurationVar(&schedule.Every, "every", 0, "the time between two, 1s or more")
	cmd.Flags().IntVar(&schedule.Keep, "keep", 0, "how many to keep")
	off, asJSON := cmd.Flags().Bool("off", false, "make no more, and remove none"), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		sets := cmd.Flags().Changed("every") || cmd.Flags().Changed("keep")
		schedule.Space = append(args, "")[0]
		switch {
		case !sets && !*off:
			return p.withSnapshots(cmd, func(client *fusegw.Client) error { return printSchedules(cmd, client, schedule.Space, *asJSON) })
		case len(args) == 0:
			return badUsage("SPACE is missing")
		case sets && *off:
			return badUsage("give --off, or --every and --keep")
		case sets && (schedule.Every < time.Second || schedule.Keep < 1):
			return badUsage("give --every, of 1s or more, and --keep, of 1 or more; --off ends a schedule")
		}
		return p.withSnapshots(cmd, func(client *fusegw.Client) error { return client.SetSchedule(cmd.Context(), schedule) })
	}
	return cmd
}

func printSchedules(cmd *cobra.Command, client *fusegw.Client, space string, asJSON bool) error {
	all, err := client.Schedules(cmd.Context())
	all = slices.DeleteFunc(all, func(s fabric.Schedule) bool { return space != "" && s.Space != space })
	if err != nil {
		return err
	} else if asJSON {
		return printJSON(cmd.OutOrStdout(), all)
	}
	return printTable(cmd.OutOrStdout(), func(row rowFunc) {
		for _, s := range all {
			row(s.Space, "every "+s.Every.String(), fmt.Sprint("keep ", s.Keep), "due "+localTime(s.Next))
		}
	})
}

func newSnapshotCopyCommand(p *storeFlags, name string) *cobra.Command {
	flag, send := "to", (*fusegw.Client).Push
	if name == "pull" {
		flag, send = "from", (*fusegw.Client).Pull
	}
	cmd := &cobra.Command{
		Use: name + " REF --" + flag + " STORE", Short: "Copy a snapshot " + flag + " another store", Args: needs(0, "REF"),
		Long: "Copy a snapshot, with its tag, " + flag + ` another store. Only what the receiver lacks is sent, and
all is checked against its digest. If it is cut off, nothing shows, and the same command goes on from there.`,
		Example: "  fabricfs snapshot " + name + " release/1 --" + flag + " postgres://db/fabric",
	}
	other, asJSON := cmd.Flags().String(flag, "", "the other `store`: a path, the URL of PostgreSQL, or a name in the configuration"), jsonFlag(cmd)
	cobra.CheckErr(cmd.MarkFlagRequired(flag))
	progress, end := progressFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		store, err := p.config.remote(*other)
		if err != nil {
			return err
		}
		return p.withSnapshots(cmd, func(client *fusegw.Client) error {
			copied, err := send(client, cmd.Context(), args[0], store, progress)
			end()
			if err != nil {
				return err
			} else if *asJSON {
				return printJSON(cmd.OutOrStdout(), copied)
			}
			cmd.PrintErrf("copied %s and %s, %s\n", count(int(copied.Objects), "object"), count(int(copied.Chunks), "chunk"), humanize.IBytes(uint64(copied.Bytes)))
			return printDigest(cmd, fabric.Snapshot{Digest: copied.Digest}, false)
		})
	}
	return cmd
}
