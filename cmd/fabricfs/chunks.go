package main

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/bucket"
)

func newChunksCommand(p *storeFlags) *cobra.Command {
	cmd := group("chunks", "Keep the content of files in object storage")
	cmd.Example = `  fabricfs chunks move s3://bucket/fabric
  fabricfs chunks status
  fabricfs chunks move store`
	cmd.AddCommand(newChunksMoveCommand(p), newChunksStatusCommand(p), newChunksCollectCommand(p))
	return cmd
}

// withChunks runs work on the whole store, whatever --scratch says, and then reports.
func (p *storeFlags) withChunks(cmd *cobra.Command, asJSON bool, work func(*fusegw.Client) error) error {
	whole := *p
	whole.scratch = ""
	return whole.withClient(cmd, func(client *fusegw.Client) error {
		if err := work(client); err != nil {
			return err
		}
		status, err := client.ChunkStatus(cmd.Context())
		if err != nil {
			return err
		} else if asJSON {
			return printJSON(cmd.OutOrStdout(), status)
		}
		return printChunkStatus(cmd.OutOrStdout(), status)
	})
}

// keepFlag returns a function that gives its value, or nil if it is not set.
func keepFlag(cmd *cobra.Command, usage string) func() (*time.Duration, error) {
	keep := cmd.Flags().Duration("keep", 0, usage)
	return func() (*time.Duration, error) {
		if !cmd.Flags().Changed("keep") {
			return nil, nil
		} else if *keep < 0 {
			return nil, badUsage("--keep cannot be negative")
		}
		return keep, nil
	}
}

func newChunksMoveCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use: "move PLACE", Short: "Move the content of all files to s3://BUCKET/PREFIX, or back to the store", Args: needs(0, "PLACE"),
		Long: `Move the content of all files, layers and snapshots to PLACE, which is
s3://BUCKET/PREFIX or the word store. The store may be mounted meanwhile.
If the move is cut off, run it again.

The store records the place, so mounts need no flag. Each of them needs the
endpoint and the credentials, in the usual AWS_* variables or files. With
?iam=true in the URL, they may also ask the cloud's metadata service.`,
		Example: `  AWS_ENDPOINT_URL=https://s3.example.com fabricfs chunks move s3://bucket/fabric
  fabricfs chunks move 's3://bucket/fabric?iam=true' --keep 168h
  fabricfs chunks move store`,
	}
	var move fabric.ChunkMove
	cmd.Flags().BoolVar(&move.TakeOver, "take-over", false, "give the bucket to this backup or copy of its store; the other is refused from then on")
	keep := keepFlag(cmd, "from now on, keep objects that are no longer needed for this `time`, for backups of the store (at first 24h)")
	progress, end := progressFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if move.Keep, err = keep(); err != nil {
			return err
		} else if move.To = args[0]; move.To == fabric.InStore && move.TakeOver {
			return badUsage("--take-over is for a bucket")
		} else if _, err := bucket.ParseURL(move.To); err != nil && move.To != fabric.InStore {
			return badUsage("PLACE is a bucket's URL, or the word store: %v", err)
		}
		if p.lacksFile() {
			warn("there is no store at " + p.store + ", so this makes a new one")
		}
		if showsProgress(cmd) {
			move.Progress = progress // which takes a count of the chunks first
		}
		return p.withChunks(cmd, *asJSON, func(client *fusegw.Client) error {
			err := client.MoveChunks(cmd.Context(), move)
			if end(); err != nil && cmd.Context().Err() != nil {
				return errors.New("the move was interrupted; all files can be read, and running it again resumes it")
			}
			return err
		})
	}
	return cmd
}

func newChunksStatusCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Say where the content of files is, and how much", Example: "  fabricfs chunks status --json", Args: needs(0)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return p.withChunks(cmd, *asJSON, func(*fusegw.Client) error { return nil })
	}
	return cmd
}

func newChunksCollectCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use: "collect", Short: "Tidy the bucket now, as a mount does in time", Args: needs(0),
		Long: `Pack the chunks that wait, rewrite the packs that are mostly dead, find the objects
that a crash has left, and delete those that have not been needed for --keep.`,
		Example: "  fabricfs chunks collect\n  fabricfs chunks collect --keep 0",
	}
	keep := keepFlag(cmd, "spare the objects that were needed within this `time`; older backups of the store lose content (default as set by move)")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		kept, err := keep()
		if err != nil {
			return err
		}
		return p.withChunks(cmd, *asJSON, func(client *fusegw.Client) error { return client.CollectChunks(cmd.Context(), kept) })
	}
	return cmd
}

func bytesText(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }

func describeChunks(c fabric.ChunkCount) string {
	return count(int(c.Chunks), "chunk") + ", " + bytesText(c.Bytes)
}

func printChunkStatus(w io.Writer, s fabric.ChunkStatus) error {
	return printTable(w, func(row rowFunc) {
		row("place", s.Place)
		if s.Moving {
			row("moving", "not all content is there yet; if no move is running, run it again")
		}
		row("in the store", describeChunks(s.InStore))
		if s.Waiting.Chunks > 0 {
			row("  to be packed", describeChunks(s.Waiting))
		}
		for _, b := range s.Buckets {
			row("in "+b.URL, describeChunks(b.ChunkCount))
			row("  stored as", fmt.Sprintf("%s, %s, of which %s are dead", count(int(b.Packs), "pack"), bytesText(b.PackBytes), bytesText(b.DeadBytes)))
			row("  no longer needed", fmt.Sprintf("%s, %s, kept for %s", count(int(b.DeadPacks), "pack"), bytesText(b.DeadPackBytes), time.Duration(b.KeepMs)*time.Millisecond))
			if b.Copied {
				row("  read-only", "this store is a copy of the bucket's owner; see --take-over in fabricfs chunks move --help")
			}
		}
	})
}

func describeTraffic(t fabric.ChunkTraffic) string {
	text := fmt.Sprintf("%s, %s, %s sent, %s received, %d failed", t.Place, count(int(t.Requests), "request"), bytesText(int64(t.SentBytes)), bytesText(int64(t.ReceivedBytes)), t.Failures)
	if t.Cache.BudgetBytes > 0 {
		text += fmt.Sprintf(", %s of %s cached", bytesText(t.Cache.Bytes), bytesText(t.Cache.BudgetBytes))
	}
	return text
}
