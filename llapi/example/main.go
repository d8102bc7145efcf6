// Example prints the path of every file that was finished below a directory
// since it last ran. Its first run only sets up the feed.
//
//	example DIR
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
)

const name = "example" // of the fileset and its feed

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: example DIR")
		os.Exit(4)
	}
	if err := run(context.Background(), os.Args[1]); err != nil {
		fmt.Fprintln(os.Stderr, "example:", err)
		os.Exit(int(format.ErrnoOf(err)))
	}
}

func run(ctx context.Context, dir string) error {
	client, err := llapi.Connect(dir)
	if err != nil {
		return err
	}
	defer client.Close()

	if err := client.FilesetEnsure(ctx, name, dir); err != nil {
		return err
	}
	options := llapi.FeedOptions{Name: name, Policy: format.Policy{Mask: format.MaskOpen}, IfNotExists: true}
	if _, err := client.FeedNew(ctx, name, options); err != nil {
		return err
	}
	reader, err := client.OpenFeed(ctx, name, llapi.ReadOptions{Drain: true})
	if err != nil {
		return err
	}
	return errors.Join(printFinished(ctx, reader), reader.Close())
}

func printFinished(ctx context.Context, reader *llapi.Reader) error {
	for {
		batch, err := reader.Next(ctx)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		var entry format.Entry
		for _, raw := range batch {
			if err := raw.Decode(&entry); err != nil {
				return err
			}
			if entry.Flags&format.FlagFinished != 0 {
				fmt.Println(format.QuoteLine(entry.Path))
			}
		}
		// Acknowledging after the work means that a crash repeats it and loses none.
		if err := reader.Ack(entry.Seq); err != nil {
			return err
		}
	}
}
