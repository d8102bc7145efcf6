package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"path"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
)

type llogPrintOptions struct{ inspectOptions }

func newLlogPrintCommand(env *cli.Env) *cobra.Command {
	var o llogPrintOptions
	cmd := &cobra.Command{
		Use:   "print [LOG]",
		Short: "Print the records of one log, or of all",
		Long: `Print each record on a line: its log and index, its offset, its kind and what it
holds. LOG is a number or a file from 'lfs llog list'. Name a stopped volume
with --volume DIR or --state. Printing consumes nothing, and ends with EBADMSG
at a damaged record.`,
		Example: `  lfs llog print
  lfs llog print 3 --volume /srv/data --json`,
		SuggestFor: []string{"cat", "dump", "show"},
		Args:       cli.Args("[LOG]"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args) },
	}
	o.addFlags(cmd)
	return cmd
}

// parseLog returns 0, for all logs, if there is no argument.
func parseLog(args []string) (uint64, error) {
	if len(args) == 0 {
		return 0, nil
	}
	digits := args[0]
	base := 10
	if name, isFile := strings.CutSuffix(path.Base(digits), ".llog"); isFile {
		digits = name
		base = 16
	}
	log, err := strconv.ParseUint(digits, base, 48)
	if err != nil || log == 0 {
		return 0, format.Errorf(syscall.EINVAL,
			"bad log %s: give a number from 'lfs llog list', and the volume with --volume", format.Quote(args[0]))
	}
	return log, nil
}

func (o *llogPrintOptions) run(ctx context.Context, env *cli.Env, args []string) error {
	log, err := parseLog(args)
	if err != nil {
		return err
	}
	volume, err := o.open(env, nil)
	if err != nil {
		return err
	}
	defer volume.Close()
	out := bufio.NewWriter(env.Stdout)
	err = volume.LogRecords(ctx, log, func(r format.LogRecord) error {
		if o.json {
			return cli.PrintJSON(cli.Stream{Writer: out}, newRecordJSON(r))
		}
		_, err := out.Write(appendRecord(out.AvailableBuffer(), r, env.Stdout.Color))
		return err
	})
	return cmp.Or(err, out.Flush())
}

func appendRecord(b []byte, r format.LogRecord, color bool) []byte {
	b = fmt.Appendf(b, "record=%d.%d offset=%d length=%d is=%s", r.Log, r.Index, r.Offset, r.Size, r.Kind)
	if r.Detail != "" {
		b = append(append(b, ' '), r.Detail...)
	}
	if r.Entry != nil {
		b = r.Entry.AppendText(append(b, ' '), format.TextOptions{Color: color})
	}
	return append(b, '\n')
}

type recordJSON struct {
	Log    uint64          `json:"log"`
	Index  uint32          `json:"index"`
	Offset uint64          `json:"offset"`
	Size   uint64          `json:"size"`
	Kind   string          `json:"kind"`
	Detail string          `json:"detail,omitempty"`
	Entry  json.RawMessage `json:"entry,omitempty"`
}

func newRecordJSON(r format.LogRecord) recordJSON {
	j := recordJSON{Log: r.Log, Index: r.Index, Offset: r.Offset, Size: r.Size, Kind: r.Kind, Detail: r.Detail}
	if r.Entry != nil {
		j.Entry = r.Entry.AppendJSON(nil, "", "")
	}
	return j
}
