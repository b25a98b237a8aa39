package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

func newQuotaCommand(p *storeFlags) *cobra.Command {
	cmd := group("quota", "Limit what a space or a scratch layer may hold")
	cmd.Example = `  fabricfs quota set home --bytes 10GiB --inodes 1000000
  fabricfs quota set home --scratch try1 --bytes 500MiB
  fabricfs quota ls`
	cmd.AddCommand(newQuotaSetCommand(p), newQuotaListCommand(p), newQuotaRemoveCommand(p))
	return cmd
}

// withQuotas leaves the layer of --scratch alone, which need not exist.
func (p *storeFlags) withQuotas(cmd *cobra.Command, work func(*fusegw.Client) error) error {
	outside := *p
	outside.scratch = ""
	if err := (fusegw.Options{Scratch: p.scratch}).Validate(); err != nil {
		return usageError{error: err}
	}
	return outside.withClient(cmd, work)
}

// limitSize is a flag such as 10GiB, or 0 for no limit.
type limitSize int64

func (limitSize) Type() string { return "size" }

func (s limitSize) String() string { return strconv.FormatInt(int64(s), 10) }

func (s *limitSize) Set(text string) error {
	bytes, err := humanize.ParseBytes(text)
	if err != nil || bytes > fabric.MaxQuota || bytes == 0 && text != "0" {
		return errors.New("a size looks like 10GiB, and is at most 1EiB; 0 is no limit")
	}
	*s = limitSize(bytes)
	return nil
}

func newQuotaSetCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use: "set SPACE", Short: "Set a space's limits, or with --scratch those of what that layer adds to it", Args: needs(0, "SPACE"),
		Long:    "Set a space's limits, or with --scratch those of what that layer adds to it. A limit\nthat is not given stays as it is. A write past one fails with EDQUOT, on every mount.",
		Example: "  fabricfs quota set home --bytes 10GiB --inodes 1000000\n  fabricfs quota set home --scratch try1 --bytes 500MiB",
	}
	var bytes limitSize
	cmd.Flags().Var(&bytes, "bytes", "limit of the bytes in files and cells; 0 for none")
	inodes := cmd.Flags().Int64("inodes", 0, "limit of the `number` of files, directories and pieces; 0 for none")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		given := cmd.Flags().Changed
		if !given("bytes") && !given("inodes") {
			return badUsage("give --bytes, --inodes or both")
		} else if *inodes < 0 || *inodes > fabric.MaxQuota {
			return badUsage("--inodes lies between 0, for no limit, and 2^60")
		}
		return p.withQuotas(cmd, func(client *fusegw.Client) error {
			q := fabric.Quota{Space: args[0], Layer: p.scratch}
			_, err := client.Stat(cmd.Context(), layout.Escape(q.Space))
			noSpace := errors.Is(err, fabric.ErrNotFound)
			if noSpace && strings.Contains(q.Space, "/") {
				return badUsage("%q is a path; a quota is for a whole space, such as home", q.Space)
			}
			known, err := client.Quotas(cmd.Context(), q.Space)
			if i := slices.IndexFunc(known, func(k fabric.Quota) bool { return k.Layer == q.Layer }); i >= 0 {
				q = known[i]
			}
			if given("bytes") {
				q.Limit.Bytes = int64(bytes)
			}
			if given("inodes") {
				q.Limit.Inodes = *inodes
			}
			if err != nil {
				return err
			} else if q.Limit == (fabric.Usage{}) {
				return badUsage("that would leave no limit; `fabricfs quota rm` removes a quota")
			}
			if q, err = client.SetQuota(cmd.Context(), q); err != nil {
				return err
			}
			warnOfQuota(q, noSpace)
			if *asJSON {
				return printJSON(cmd.OutOrStdout(), q)
			}
			return printQuotas(cmd.OutOrStdout(), q)
		})
	}
	return cmd
}

func warnOfQuota(q fabric.Quota, noSpace bool) {
	if noSpace && q.Layer == "" {
		warn(fmt.Sprintf("there is no space %s yet; the quota holds once there is", q.Space))
	}
	if q.Limit.Bytes > 0 && q.Used.Bytes > q.Limit.Bytes || q.Limit.Inodes > 0 && q.Used.Inodes > q.Limit.Inodes {
		warn("it holds more than that already; nothing is removed, and nothing can be added")
	}
}

func printQuotas(w io.Writer, quotas ...fabric.Quota) error {
	return printTable(w, func(row rowFunc) {
		if len(quotas) > 0 {
			row("SPACE", "LAYER", "BYTES", "INODES")
		}
		for _, q := range quotas {
			row(safePath(q.Space), cmp.Or(q.Layer, "-"), describeBytes(q), describeUsage(q.Used.Inodes, q.Limit.Inodes, humanize.Comma))
		}
	})
}

func describeBytes(q fabric.Quota) string {
	return describeUsage(q.Used.Bytes, q.Limit.Bytes, bytesText)
}

func describeUsage(used, limit int64, format func(int64) string) string {
	if limit == 0 {
		return format(max(used, 0))
	}
	return format(max(used, 0)) + " of " + format(limit)
}

func newQuotaListCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{Use: "ls", Aliases: []string{"list"}, Short: "List the quotas with their usage", Example: "  fabricfs quota ls --json", Args: needs(0)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return p.withQuotas(cmd, func(client *fusegw.Client) error {
			quotas, err := client.Quotas(cmd.Context())
			quotas = slices.DeleteFunc(quotas, func(q fabric.Quota) bool { return p.scratch != "" && q.Layer != p.scratch })
			if err != nil {
				return err
			} else if *asJSON {
				return printJSON(cmd.OutOrStdout(), quotas)
			}
			return printQuotas(cmd.OutOrStdout(), quotas...)
		})
	}
	return cmd
}

func newQuotaRemoveCommand(p *storeFlags) *cobra.Command {
	return &cobra.Command{
		Use: "rm SPACE", Short: "Remove a space's quota, or with --scratch that layer's", Example: "  fabricfs quota rm home", Args: needs(0, "SPACE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return p.withQuotas(cmd, func(client *fusegw.Client) error {
				err := client.RemoveQuota(cmd.Context(), args[0], p.scratch)
				if errors.Is(err, fabric.ErrNotFound) {
					return fmt.Errorf("%w; `fabricfs quota ls` lists those there are", err)
				}
				return err
			})
		},
	}
}
