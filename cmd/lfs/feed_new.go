package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type feedNewOptions struct {
	queryOptions
	feed  llapi.FeedOptions
	owner string
	users []string
}

func newFeedNewCommand(env *cli.Env) *cobra.Command {
	var o feedNewOptions
	cmd := &cobra.Command{
		Use:   "new FILESET",
		Short: "Create a feed",
		Long: `Create a feed of what happens in a fileset from now on, and print its name.
FILESET may be GLOBAL or the volume's name, for every file. The feed is named
after it, with _01, _02 and so on if that name is taken.

A mask lists any of CREATE, WRITE, READ, OPEN, ATTRIB, DELETE, LINK and RENAME;
FILE for all of those; REPLICATE for those that change something; ADMIN for
changes to filesets and feeds; ERR for failed requests. Case and a leading FF_
do not matter. A duration is seconds, or a form such as 90s, 2h or 7d.

A glob without a slash is tried on each component of a path, and one with a
slash on the whole path, absolute or relative to the volume.`,
		Example: `  lfs feed new projects --mask create,delete,rename --abort-size 0
  lfs feed new GLOBAL --name audit --if-not-exists --exclude '*.tmp'`,
		SuggestFor: []string{"create", "add", "make"},
		Args:       cli.Args("FILESET"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd, env, args[0]) },
	}
	flags := cmd.Flags()
	policy := &o.feed.Policy
	*policy = format.Policy{Mask: format.MaskFile, AbortSize: format.DefaultAbortSize}
	flags.Var(cli.Mask(&policy.Mask), "mask", "the events to record")
	flags.Var(cli.Duration(&policy.EntryTimeout), "entry-timeout", "drop an entry that has waited this long")
	flags.Var(cli.Duration(&policy.AbortTimeout), "abort-timeout",
		"destroy the feed if its entries wait this long with no acknowledgement")
	flags.Var(cli.Number(&policy.AbortSize), "abort-size", "stop recording once more than N entries wait; 0 for no limit")
	flags.BoolVar(&policy.RateLimit, "ratelimit", false, "report a run of like entries once")
	flags.StringSliceVar(&o.users, "user", nil, "record only what `USER` does; repeatable")
	flags.StringArrayVar(&policy.Exclude, "exclude", nil, "leave out paths that match `GLOB`; repeatable")
	flags.StringVar(&o.feed.Name, "name", "", "call the feed `NAME`")
	flags.StringVar(&o.owner, "owner", "", "let `USER` read the feed, beside root")
	flags.BoolVar(&o.feed.IfNotExists, "if-not-exists", false, "if the feed exists, just print its name")
	flags.BoolVar(&o.feed.AllServers, "all-servers", false, "make it on every volume of the cluster, later ones too")
	o.addFlags(cmd)
	return cmd
}

func (o *feedNewOptions) run(cmd *cobra.Command, env *cli.Env, fileset string) error {
	if cmd.Flags().Changed("name") {
		if err := format.CheckName("feed", o.feed.Name); err != nil {
			return err
		}
	}
	if err := o.lookUpUsers(); err != nil {
		return err
	}
	feed, err := o.create(cmd.Context(), env, fileset)
	if err != nil {
		return err
	}
	if feed.Existed && (feed.Owner != o.feed.Owner || !samePolicy(feed.Policy, o.feed.Policy)) {
		env.Notef("feed %s exists with other settings, which it keeps; see 'lfs feed getinfo'", format.Quote(feed.Name))
	} else if !feed.Existed && !cmd.Flags().Changed("abort-size") {
		env.Notef("feed %s stops recording once more than %d entries wait; --abort-size sets that limit, and 0 lifts it",
			format.Quote(feed.Name), feed.Policy.AbortSize)
	}
	if o.json {
		return cli.PrintJSON(env.Stdout, newFeedJSON(feed))
	}
	_, err = fmt.Fprintln(env.Stdout, feed.Name) // Names are printable, and a script needs this one as it is.
	return err
}

func (o *feedNewOptions) lookUpUsers() (err error) {
	if o.owner != "" {
		if o.feed.Owner, err = cli.ParseUser(o.owner); err != nil {
			return fmt.Errorf("--owner: %w", err)
		}
	}
	for _, user := range o.users {
		uid, err := cli.ParseUser(user)
		if err != nil {
			return fmt.Errorf("--user: %w", err)
		}
		o.feed.Policy.Users = append(o.feed.Policy.Users, uid)
	}
	return nil
}

func (o *feedNewOptions) create(ctx context.Context, env *cli.Env, fileset string) (llapi.FeedInfo, error) {
	client, err := env.Connect("")
	if err != nil {
		return llapi.FeedInfo{}, err
	}
	defer client.Close()
	feed, err := client.FeedNew(ctx, fileset, o.feed)
	return feed, cli.SuggestFileset(ctx, client, fileset, err)
}

func samePolicy(a, b format.Policy) bool {
	sameLimits := a.EntryTimeout == b.EntryTimeout && a.AbortTimeout == b.AbortTimeout && a.AbortSize == b.AbortSize
	sameFilters := a.Mask == b.Mask && sameSet(a.Users, b.Users) && sameSet(a.Exclude, b.Exclude)
	return sameLimits && sameFilters && a.RateLimit == b.RateLimit
}

func sameSet[T cmp.Ordered](a, b []T) bool {
	return slices.Equal(slices.Compact(slices.Sorted(slices.Values(a))), slices.Compact(slices.Sorted(slices.Values(b))))
}
