package cli

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
)

// completionTimeout keeps a hung server from freezing the user's shell.
const completionTimeout = 2 * time.Second

// attachCompletions gives each argument and flag of a command tree the completion
// that its placeholder calls for, so a new command needs no code for that.
func attachCompletions(env *Env, cmd *cobra.Command) {
	if !cmd.HasSubCommands() && cmd.ValidArgsFunction == nil {
		cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
			return completeArgument(env, cmd, args, typed)
		}
	}
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		if f.NoOptDefVal != "" {
			return
		}
		placeholder, _ := pflag.UnquoteUsage(f)
		if f.Value.Type() != "MASK" && placeholder == "MASK" {
			placeholder = "" // Lustre's masks have other words.
		}
		completeValue := func(cmd *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
			return complete(cmd.Context(), env, placeholder, typed)
		}
		_ = cmd.RegisterFlagCompletionFunc(f.Name, completeValue) // It fails only if the flag has its own.
	})
	for _, sub := range cmd.Commands() {
		attachCompletions(env, sub)
	}
}

// placeholderAt returns what a Use line calls the argument at an index, or "".
func placeholderAt(use string, index int) string {
	words := strings.Fields(strings.NewReplacer("[", "", "]", "").Replace(use))[1:]
	for i := 0; i < len(words); i++ {
		name, repeats := strings.CutSuffix(words[i], "...")
		if name == "flags" || name == "--" {
			continue
		}
		switch {
		case strings.HasPrefix(name, "-"):
			i++ // The next word is the flag's value.
		case index == 0 || repeats:
			return name
		default:
			index--
		}
	}
	return ""
}

func completeArgument(env *Env, cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	placeholder := placeholderAt(cmd.Use, len(args))
	switch {
	case placeholder == "NAME" && cmd.HasParent() && cmd.Name() != "new":
		placeholder = strings.ToUpper(cmd.Parent().Name()) // The NAME of "feed destroy" is a FEED.
	case placeholder == "DIR" && cmd.Name() != "mount" && cmd.Name() != "watch":
		placeholder = "NAME|PATH"
	}
	words, directive := complete(cmd.Context(), env, placeholder, typed)
	return slices.DeleteFunc(words, func(word string) bool { return slices.Contains(args, word) }), directive
}

func complete(ctx context.Context, env *Env, placeholder, typed string) ([]string, cobra.ShellCompDirective) {
	switch placeholder {
	case "FEED":
		if strings.Contains(typed, "/") {
			return nil, cobra.ShellCompDirectiveDefault
		}
		return withPrefix(askServer(ctx, env, FeedNames), typed), cobra.ShellCompDirectiveNoFileComp
	case "FILESET":
		return withPrefix(askServer(ctx, env, FilesetNames), typed), cobra.ShellCompDirectiveNoFileComp
	case "REPLICA":
		return withPrefix(askServer(ctx, env, ReplicaNames), typed), cobra.ShellCompDirectiveNoFileComp
	case "VOLUME", "MDTNAME", "NAME|PATH":
		if words := withPrefix(volumeWords(env, typed), typed); len(words) > 0 || placeholder == "MDTNAME" {
			return words, cobra.ShellCompDirectiveNoFileComp
		}
		return nil, cobra.ShellCompDirectiveFilterDirs
	case "MASK":
		return maskWords(typed), cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
	case "DIR":
		return nil, cobra.ShellCompDirectiveFilterDirs
	case "PATH", "FILE", "TOKENFILE", "SOURCE", "DEST", "COMMAND", "ARG":
		return nil, cobra.ShellCompDirectiveDefault
	}
	return nil, cobra.ShellCompDirectiveNoFileComp
}

func withPrefix(words []string, typed string) []string {
	return slices.DeleteFunc(words, func(word string) bool { return !strings.HasPrefix(word, typed) })
}

// askServer returns names from the chosen volume, or none. It reports no failure, as that would
// garble the command line.
func askServer(ctx context.Context, env *Env, names func(context.Context, *llapi.Client) []string) []string {
	ctx, cancel := context.WithTimeout(ctx, completionTimeout)
	defer cancel()
	answer := make(chan []string, 1)
	go func() { // Choosing the volume can wait for its server too, and takes no context.
		client, err := env.Connect("")
		if err != nil {
			answer <- nil
			return
		}
		defer client.Close()
		answer <- names(ctx, client)
	}()
	select {
	case words := <-answer:
		return words
	case <-ctx.Done():
		return nil
	}
}

// volumeWords returns the volumes' names, or their directories once a path is begun.
func volumeWords(env *Env, typed string) (words []string) {
	volumes, _ := llapi.Volumes(env.Target.RuntimeDir)
	for _, v := range volumes {
		if !strings.HasPrefix(typed, "/") {
			words = append(words, v.Name)
		} else if format.QuoteLine(v.Dir) == v.Dir { // The protocol has no escapes.
			words = append(words, v.Dir)
		}
	}
	return words
}

// maskWords completes the last word of a list, in the case in which it was begun.
func maskWords(typed string) (words []string) {
	start := strings.LastIndexByte(typed, ',') + 1
	before := typed[:start]
	last := typed[start:]
	for _, name := range format.MaskNames() {
		if strings.HasPrefix(strings.ToUpper(last), "FF") {
			name = "FF_" + name
		}
		if last == strings.ToLower(last) {
			name = strings.ToLower(name)
		}
		words = append(words, before+name)
	}
	return withPrefix(words, typed)
}
