package cli

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
)

// FeedNames returns the names of a volume's feeds, or none if its server does not give them.
func FeedNames(ctx context.Context, client *llapi.Client) []string {
	feeds, _ := client.Feeds(ctx) // The names only improve a message.
	var names []string
	for _, feed := range feeds {
		names = append(names, feed.Name)
	}
	return names
}

// FilesetNames returns GLOBAL, and the names of a volume's filesets if its server gives them.
func FilesetNames(ctx context.Context, client *llapi.Client) []string {
	filesets, _ := client.Filesets(ctx) // The names only improve a message.
	names := []string{format.Global}
	for _, fileset := range filesets {
		if fileset.Name != format.Global {
			names = append(names, fileset.Name)
		}
	}
	return names
}

// ReplicaNames returns the names of a volume's replicas, or none if its server does not give them.
func ReplicaNames(ctx context.Context, client *llapi.Client) (names []string) {
	replicas, _ := client.Replicas(ctx) // The names only improve a message.
	for _, replica := range replicas {
		names = append(names, replica.Name)
	}
	return names
}

// SuggestReplica adds a suggestion to err if it says that there is no such replica.
func SuggestReplica(ctx context.Context, client *llapi.Client, name string, err error) error {
	if name == "" || !errors.Is(err, syscall.ENOENT) {
		return err
	}
	if names := ReplicaNames(ctx, client); !slices.Contains(names, name) {
		return Suggest(err, name, names)
	}
	return err
}

// SuggestFeed adds a suggestion to err if it says that there is no such feed.
func SuggestFeed(ctx context.Context, client *llapi.Client, name string, err error) error {
	if !errors.Is(err, syscall.ENOENT) {
		return err
	}
	return Suggest(err, name, FeedNames(ctx, client))
}

// SuggestFileset adds a suggestion to err if it says that there is no such fileset.
func SuggestFileset(ctx context.Context, client *llapi.Client, name string, err error) error {
	if _, aboutPath := errors.AsType[*llapi.ItemError](err); aboutPath || !errors.Is(err, syscall.ENOENT) {
		return err
	}
	return Suggest(err, name, FilesetNames(ctx, client))
}
