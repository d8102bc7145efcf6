// Command cmanual turns llapi.h, on stdin, into llapi(3). The header is the
// reference, so the page cannot drift from it.
package main

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"

	"github.com/llfeed/llfeed/internal/cli/manual"
)

var (
	call       = regexp.MustCompile(`(?m)^[a-z].*[ *](llapi_\w+)\(`)
	inlineBody = regexp.MustCompile(`(?ms)\)\n\{$.*?^\}$`)
	plumbing   = regexp.MustCompile(`(?m)^(#(if|include|endif|error|define LLAPI_H).*|extern "C" \{|\})\n`)
	comment    = regexp.MustCompile(`(?ms)^/\* (.*?) \*/\n`)
	margin     = regexp.MustCompile(`\n \* ?`)
	heading    = regexp.MustCompile(`^---- (.*) ----\n*`)
	errorList  = regexp.MustCompile(`(?m)^-E[A-Z]+ `)
)

func main() {
	header, err := io.ReadAll(os.Stdin)
	if err == nil {
		_, err = fmt.Print(convert(string(header)).String())
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "cmanual:", err)
		os.Exit(1)
	}
}

func convert(header string) *manual.Page {
	names := []string{"llapi"}
	for _, match := range call.FindAllStringSubmatch(header, -1) {
		names = append(names, match[1])
	}
	p := manual.NewPage(3, "filesets, feeds and FIDs of llfeed", names...)
	p.Macro("SH SYNOPSIS")
	p.Code("#include <llapi.h>\n\ncc program.c $(pkg-config --cflags --libs llapi)")

	header = plumbing.ReplaceAllString(inlineBody.ReplaceAllString(header, ");"), "")
	code := comment.Split(header, -1)[1:]
	for i, match := range comment.FindAllStringSubmatch(header, -1) {
		text := margin.ReplaceAllString(match[1], "\n")
		if i == 0 {
			introduce(p, text)
		} else {
			declare(p, text, code[i])
		}
	}
	p.SeeAlso("lfs(1)", "llfeed-entry(5)", "llfeed(7)")
	return p
}

// introduce converts the opening comment: a title, then topics with indented text.
func introduce(p *manual.Page, text string) {
	p.Macro("SH DESCRIPTION")
	for _, topic := range strings.Split(text, "\n\n")[1:] {
		title, body, _ := strings.Cut(strings.ReplaceAll(topic, "\n  ", "\n"), "\n")
		p.Macro("SS " + title)
		p.Paragraphs(strings.Replace(body, "\n  ", "\n\n  ", 1))
	}
}

// declare converts a comment and the code up to the next one. The comment is about
// the code that follows it without a blank line, if there is any.
func declare(p *manual.Page, text, code string) {
	subject, rest, _ := strings.Cut("\n"+code, "\n\n")
	if title := heading.FindStringSubmatch(text); title != nil {
		p.Macro("SH " + strings.ToUpper(title[1]))
		if body := text[len(title[0]):]; body != "" {
			p.Paragraphs(body)
		}
	} else if subject == "" {
		p.Break()
		p.Paragraphs(text)
	} else {
		p.Break()
		p.Code(strings.TrimSpace(subject))
		p.Macro("RS 4")
		p.Paragraphs(strings.TrimPrefix(errorList.ReplaceAllString(text, "\n$0"), "\n"))
		p.Macro("RE")
	}
	rest = strings.TrimSpace(rest)
	if rest != "" {
		p.Break()
		p.Code(rest)
	}
}
