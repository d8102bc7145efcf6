package main

import (
	"os"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

// encoder appends the line for an entry, without its newline.
type encoder func(b []byte, from *llapi.Reader, e *format.Entry) []byte

func (o *options) encoder(env *cli.Env, feeds *feeds) encoder {
	if o.json {
		return func(b []byte, from *llapi.Reader, e *format.Entry) []byte {
			return e.AppendJSON(b, from.Volume().Name, from.Feed())
		}
	}
	host, _ := os.Hostname() // Without one, lines say 0@lo.
	users := cli.UserNames{}
	styles := map[*llapi.Reader]format.TextOptions{}
	for _, reader := range feeds.readers {
		styles[reader] = format.TextOptions{
			Host: host, Feed: feeds.label(reader), UserName: users.Name, Color: o.wantsColor(env),
		}
	}
	return func(b []byte, from *llapi.Reader, e *format.Entry) []byte { return e.AppendText(b, styles[from]) }
}
