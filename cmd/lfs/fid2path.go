package main

import (
	"cmp"
	"context"
	"path"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type fid2pathOptions struct {
	queryOptions
	printFID  bool
	printLink bool
	nameOnly  bool
	print0    bool
	oneLink   bool
	link      uint64
}

func newFID2PathCommand(env *cli.Env) *cobra.Command {
	var o fid2pathOptions
	cmd := &cobra.Command{
		Use:   "fid2path [VOLUME] FID...",
		Short: "Print the paths that FIDs have now",
		Long: `Print the paths of the file with each FID, a line for each hard link. They are
absolute, unless VOLUME is given as a name: then they are relative to its
directory. After an error the command goes on, and exits with the first: ENOENT
for a deleted file, EINVAL for a malformed FID.`,
		Example: `  lfs fid2path '[0x2a:0x91f3:0x0]'
  lfs fid2path /srv/data -0 0x2a:0x91f3:0x0 | xargs -0 ls -l`,
		Args: cli.Args("FID..."),
		RunE: func(cmd *cobra.Command, args []string) error {
			o.oneLink = cmd.Flags().Changed("link")
			return o.run(cmd.Context(), env, args)
		},
	}
	flags := cmd.Flags()
	flags.BoolVarP(&o.printFID, "print-fid", "f", false, "start each line with the FID")
	flags.BoolVarP(&o.printLink, "print-link", "c", false, "put the link's number before its path")
	flags.BoolVarP(&o.nameOnly, "name", "n", false, "print only the last component")
	flags.VarP(cli.Number(&o.link), "link", "l", "print only link N, counting from 0")
	flags.BoolVarP(&o.print0, "print0", "0", false, "end each path with NUL, and quote nothing")
	o.addFlags(cmd)
	return cmd
}

type linkJSON struct {
	FID format.FID `json:"fid"`
	pathJSON
	Name       string     `json:"name"`
	NameBase64 []byte     `json:"name_base64,omitempty"`
	ParentFID  format.FID `json:"parent_fid"`
}

func newLinkJSON(fid format.FID, l llapi.Link) linkJSON {
	name := path.Base(l.Path)
	return linkJSON{
		FID: fid, pathJSON: newPathJSON(l.Path), Name: name, NameBase64: cli.ExactBytes(name), ParentFID: l.Parent,
	}
}

func (o *fid2pathOptions) run(ctx context.Context, env *cli.Env, args []string) error {
	client, byName, fids, err := connectForFIDs(env, args)
	if err != nil {
		return err
	}
	defer client.Close()

	out := newAnswers[linkJSON](env, o.queryOptions)
	for _, text := range fids {
		fid, links, err := o.lookUp(ctx, env, client, text)
		out.failures.Report(err)
		for i, link := range links {
			shown := link.Path
			if rel, inside := client.Volume().Rel(link.Path); inside && byName {
				shown = cmp.Or(rel, "/") // That is Lustre's spelling of the top directory.
			}
			if err := out.add(newLinkJSON(fid, link), o.line(fid, o.link+uint64(i), shown)); err != nil {
				return err
			}
		}
	}
	return out.finish()
}

// connectForFIDs dials the volume for the arguments [VOLUME] FID..., and reports
// whether they gave it by name.
func connectForFIDs(env *cli.Env, args []string) (client *llapi.Client, byName bool, fids []string, err error) {
	choice, fids, err := splitVolume(env.Target, args)
	if err != nil {
		return nil, false, nil, err
	}
	env.Target.Volume = cmp.Or(env.Target.Volume, choice)
	if client, err = env.Connect(""); err != nil {
		// A malformed FID is wrong whether or not a server runs.
		_, malformed := format.ParseFID(fids[0])
		return nil, false, nil, cmp.Or(malformed, err)
	}
	return client, choice == client.Volume().Name, fids, nil
}

// splitVolume takes the volume off the front of the arguments, if it is there.
func splitVolume(target llapi.Target, args []string) (choice string, fids []string, err error) {
	first := args[0]
	if _, err := format.ParseFID(first); err == nil {
		return "", args, nil
	}
	volumes, err := llapi.Volumes(target.RuntimeDir)
	if err != nil {
		return "", nil, err
	}
	isName := slices.ContainsFunc(volumes, func(v llapi.Volume) bool { return v.Name == first })
	isVolume := isName || strings.Contains(first, "/")
	meantAsFID := strings.ContainsAny(first, "[:]") || strings.HasPrefix(first, "0x")
	switch {
	case isVolume && len(args) == 1:
		return "", nil, cli.Usagef("missing FID after the volume %s", format.Quote(first))
	case !isVolume && (meantAsFID || len(args) == 1):
		return "", args, nil
	}
	return first, args[1:], nil
}

// lookUp returns the links to print.
func (o *fid2pathOptions) lookUp(
	ctx context.Context, env *cli.Env, client *llapi.Client, text string,
) (format.FID, []llapi.Link, error) {
	fid, err := format.ParseFID(text)
	if err != nil {
		return fid, nil, err
	}
	defer cli.Progress(env.Stderr, "Searching for "+fid.String())()
	links, err := client.FIDToLinks(ctx, fid)
	if err != nil {
		return fid, nil, err
	}
	// Sorted, a link has the same number from one call to the next.
	slices.SortFunc(links, func(a, b llapi.Link) int { return strings.Compare(a.Path, b.Path) })
	if !o.oneLink {
		return fid, links, nil
	}
	if o.link >= uint64(len(links)) {
		return fid, nil, format.Errorf(syscall.ENOENT, "%v has no link %d: its last is %d", fid, o.link, len(links)-1)
	}
	return fid, links[o.link : o.link+1], nil
}

func (o *fid2pathOptions) line(fid format.FID, number uint64, name string) string {
	prefix := ""
	if o.printFID {
		prefix = fid.String() + " "
	}
	if o.printLink {
		prefix += strconv.FormatUint(number, 10) + " "
	}
	if o.nameOnly {
		name = path.Base(name)
	}
	return prefix + pathLine(name, o.print0)
}

// pathLine ends a path: exact before a NUL, and quoted if need be before a newline.
func pathLine(name string, print0 bool) string {
	if print0 {
		return name + "\x00"
	}
	return format.QuoteLine(name) + "\n"
}
