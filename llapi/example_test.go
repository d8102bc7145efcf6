package llapi_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
)

// Set up a feed of new files. Running this again changes nothing.
func ExampleClient_FeedNew() {
	ctx := context.Background()
	client, err := llapi.Connect("/srv/data")
	if err != nil {
		log.Panic(err)
	}
	defer client.Close()

	if err := client.FilesetEnsure(ctx, "incoming", "/srv/data/incoming"); err != nil {
		log.Panic(err)
	}
	feed, err := client.FeedNew(ctx, "incoming", llapi.FeedOptions{
		Policy:      format.Policy{Mask: format.MaskCreate, Exclude: []string{"*.tmp"}},
		IfNotExists: true,
	})
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(feed.Name, "has", feed.Pending(), "entries")
}

// Print what has happened so far. An entry is acknowledged after it is handled,
// so a crash repeats it.
func ExampleClient_OpenFeed() {
	ctx := context.Background()
	client, err := llapi.Connect("/srv/data")
	if err != nil {
		log.Panic(err)
	}
	defer client.Close()
	reader, err := client.OpenFeed(ctx, "incoming", llapi.ReadOptions{Drain: true})
	if err != nil {
		log.Panic(err)
	}

	var entry format.Entry
	for {
		batch, err := reader.Next(ctx)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			log.Panic(err)
		}
		for _, raw := range batch {
			if err := raw.Decode(&entry); err != nil {
				log.Panic(err)
			}
			fmt.Println(entry.Type, format.QuoteLine(entry.Path))
		}
		if err := reader.Ack(entry.Seq); err != nil {
			log.Panic(err)
		}
	}
	if err := reader.Close(); err != nil {
		log.Panic(err)
	}
}

// Follow two feeds in the order of their events.
func ExampleMerge() {
	ctx := context.Background()
	client, err := llapi.Connect("/srv/data")
	if err != nil {
		log.Panic(err)
	}
	defer client.Close()
	var readers []*llapi.Reader
	for _, name := range []string{"incoming", "audit"} {
		reader, err := client.OpenFeed(ctx, name, llapi.ReadOptions{})
		if err != nil {
			log.Panic(err)
		}
		defer reader.Close()
		readers = append(readers, reader)
	}

	for merged := llapi.Merge(readers...); ; {
		items, err := merged.Next(ctx)
		if err != nil {
			log.Panic(err)
		}
		for _, item := range items {
			fmt.Println(item.Reader.Feed(), item.Entry.Seq(), item.Entry.Type())
			if err := item.Reader.Ack(item.Entry.Seq()); err != nil {
				log.Panic(err)
			}
		}
	}
}

// Errors match an errno. Here no server has announced itself.
func ExampleResolve() {
	runtimeDir, err := os.MkdirTemp("", "llapi")
	if err != nil {
		log.Panic(err)
	}
	defer os.Remove(runtimeDir)

	_, err = llapi.Resolve(llapi.Target{RuntimeDir: runtimeDir, Volume: "data"})
	fmt.Println(errors.Is(err, syscall.ENOTCONN))
	// Output: true
}

func ExampleVolume_Rel() {
	volume := llapi.Volume{Name: "data", Dir: "/srv/data"}
	fmt.Println(volume.Rel("/srv/data/incoming/a.txt"))
	_, inside := volume.Rel("/srv/database")
	fmt.Println(inside)
	// Output:
	// incoming/a.txt true
	// false
}
