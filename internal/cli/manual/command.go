package manual

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// exitStatus is an annotation of a root command, for a program whose status is not the errno.
const exitStatus = "manual.exit"

// SetExitStatus describes the exit statuses of a program that has its own.
func SetExitStatus(root *cobra.Command, text string) {
	root.Annotations = map[string]string{exitStatus: text}
}

// section returns a command's section of the manual: 8 for what mount(8) runs, and otherwise 1.
func section(cmd *cobra.Command) int {
	if strings.HasPrefix(cmd.Name(), "mount.") {
		return 8
	}
	return 1
}

func pageName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

func subcommands(cmd *cobra.Command) []*cobra.Command {
	isHidden := func(sub *cobra.Command) bool { return !sub.IsAvailableCommand() }
	return slices.DeleteFunc(slices.Clone(cmd.Commands()), isHidden)
}

func commandPage(cmd *cobra.Command) *Page {
	p := NewPage(section(cmd), strings.ToLower(cmd.Short[:1])+cmd.Short[1:], pageName(cmd))
	p.Macro("SH SYNOPSIS")
	p.WriteString(bold(cmd.CommandPath()) + "\n")
	arguments := strings.TrimPrefix(cmd.UseLine(), cmd.CommandPath())
	if cmd.HasAvailableSubCommands() {
		p.Text("COMMAND ...")
	} else if arguments != "" {
		p.Text(strings.TrimSpace(arguments))
	}
	p.Macro("SH DESCRIPTION")
	if cmd.Long != "" {
		p.Paragraphs(cmd.Long)
	} else {
		p.Text(cmd.Short + ".")
	}
	if cmd.HasAvailableSubCommands() {
		p.Macro("SH COMMANDS")
		for _, sub := range subcommands(cmd) {
			p.Macro("TP")
			p.WriteString(bold(pageName(sub)) + "(1)\n")
			p.Text(sub.Short + ".")
		}
	}
	p.Macro("SH OPTIONS")
	cmd.InitDefaultHelpFlag()
	cmd.InitDefaultVersionFlag()
	cmd.LocalFlags().VisitAll(p.flag)
	cmd.InheritedFlags().VisitAll(p.flag)

	p.Macro("SH EXIT STATUS")
	if text, own := cmd.Root().Annotations[exitStatus]; own {
		p.Text(text)
	} else {
		p.Text("0 for success, 4 for wrong usage, and otherwise the errno of the failure.")
	}
	if !cmd.HasParent() {
		p.environment()
	}
	p.Macro("SH EXAMPLES")
	p.Code(strings.TrimPrefix(strings.ReplaceAll(cmd.Example, "\n  ", "\n"), "  "))
	p.SeeAlso(related(cmd)...)
	return p
}

func (p *Page) flag(f *pflag.Flag) {
	if f.Hidden {
		return
	}
	placeholder, usage := pflag.UnquoteUsage(f)
	p.Macro("TP")
	if f.Shorthand != "" {
		p.WriteString(bold("-"+f.Shorthand) + ", ")
	}
	p.WriteString(bold("--" + f.Name))
	if placeholder != "" {
		p.WriteString(` \fI` + escape(placeholder) + `\fR`)
	}
	p.WriteString("\n")
	if value := strings.Trim(f.DefValue, "[]"); !slices.Contains([]string{"", "0", "false"}, value) {
		usage += " (default: " + value + ")"
	}
	p.Text(usage)
}

func (p *Page) environment() {
	p.Macro("SH ENVIRONMENT")
	for _, variable := range [][2]string{
		{"LFS_VOLUME", "The volume, by name or path, for a command line that chooses none."},
		{"LFS_RUNTIME_DIR", "Where servers keep their sockets and feed files; /run/lfs by default."},
		{"LFS_STATE_INDEX", "Where the --state of a read-only directory is noted; /var/lib/lfs/.states by default."},
		{"NO_COLOR", "Any value turns colour off."},
	} {
		p.Macro("TP")
		p.Macro("B " + variable[0])
		p.Text(variable[1])
	}
}

func related(cmd *cobra.Command) (references []string) {
	if !cmd.HasParent() {
		references = slices.DeleteFunc([]string{"feedcat(1)", "lfs(1)", "llapi(3)", "llfeed-entry(5)", "mount.llfeed(8)"},
			func(reference string) bool { return strings.HasPrefix(reference, cmd.Name()+"(") })
	}
	cmd.VisitParents(func(parent *cobra.Command) { references = append(references, pageName(parent)+"(1)") })
	return append(references, "llfeed(7)")
}
