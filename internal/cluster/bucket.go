package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/internal/broker"
)

// The bucket, and the beginnings of its keys.
const (
	bucketName = "lfs"
	filesetKey = "fileset."
	feedKey    = "feed."
	serverKey  = "server."

	filesetKeys = filesetKey + "*"
	feedKeys    = feedKey + "*"
	serverKeys  = serverKey + "*"

	maxValue = 512 << 10
)

// errOvertaken says that another volume has changed a key first.
var errOvertaken = errors.New("the definition has changed meanwhile")

// bucket is the cluster's key-value bucket, on one connection.
type bucket struct {
	conn *broker.Conn
	kv   jetstream.KeyValue

	// replaced says that the volume's last report has gone. The bucket may then be another one,
	// which no watch tells.
	replaced atomic.Bool

	// Member.mu guards these.
	reported     uint64 // the revision of the volume's last report
	foundInstead []byte // what was found in its place, if anything
}

// openBucket makes the bucket if the broker does not have it.
func openBucket(ctx context.Context, conn *broker.Conn) (*bucket, error) {
	kv, err := conn.JS.KeyValue(ctx, bucketName)
	if errors.Is(err, jetstream.ErrBucketNotFound) {
		kv, err = conn.JS.CreateKeyValue(ctx, jetstream.KeyValueConfig{
			Bucket:       bucketName,
			Description:  "llfeed definitions",
			MaxValueSize: maxValue,
			Replicas:     conn.Copies(),
		})
	}
	if err != nil {
		return nil, conn.Explain(err)
	}
	return &bucket{conn: conn, kv: kv}, nil
}

// watch returns the keys as they are, and their changes until ctx ends.
func (b *bucket) watch(
	ctx context.Context, keys ...string,
) ([]jetstream.KeyValueEntry, <-chan jetstream.KeyValueEntry, error) {
	watcher, err := b.kv.WatchFiltered(ctx, keys)
	if err != nil {
		return nil, nil, b.conn.Explain(err)
	}
	var entries []jetstream.KeyValueEntry
	for {
		select {
		case entry, open := <-watcher.Updates():
			if !open {
				return nil, nil, b.conn.Explain(context.DeadlineExceeded)
			}
			if entry == nil { // It marks the end of the keys as they were.
				return entries, watcher.Updates(), nil
			}
			entries = append(entries, entry)
		case <-time.After(broker.Timeout):
			return nil, nil, b.conn.Explain(context.DeadlineExceeded)
		}
	}
}

// list returns the keys as they are.
func (b *bucket) list(ctx context.Context, keys ...string) ([]jetstream.KeyValueEntry, error) {
	ctx, cancel := context.WithTimeout(ctx, 4*broker.Timeout)
	defer cancel()
	entries, _, err := b.watch(ctx, keys...)
	return entries, err
}

// replace writes a definition if its key is still at a revision, which is 0 for a new key. It
// returns the new revision.
func (b *bucket) replace(ctx context.Context, key string, d definition, revision uint64) (uint64, error) {
	value, err := json.Marshal(d)
	if err != nil {
		return 0, err
	}
	revision, err = b.kv.Update(ctx, key, value, revision)
	if isOvertaken(err) {
		return 0, errOvertaken
	}
	return revision, b.conn.Explain(err)
}

func (b *bucket) delete(ctx context.Context, key string) error {
	return b.conn.Explain(b.kv.Delete(ctx, key))
}

// report writes the volume's own key.
func (b *bucket) report(ctx context.Context, key string, value []byte) error {
	revision, err := b.overwriteReport(ctx, key, value)
	if err != nil {
		return b.conn.Explain(err)
	}
	b.reported = revision
	return nil
}

// overwriteReport notes if the key does not hold the volume's last report any more.
func (b *bucket) overwriteReport(ctx context.Context, key string, value []byte) (revision uint64, _ error) {
	if b.reported == 0 {
		return b.kv.Put(ctx, key, value)
	}
	revision, err := b.kv.Update(ctx, key, value, b.reported)
	if !isOvertaken(err) {
		return revision, err
	}
	b.replaced.Store(true)
	if entry, err := b.kv.Get(ctx, key); err == nil {
		b.foundInstead = entry.Value()
	}
	return b.kv.Put(ctx, key, value)
}

// isOvertaken reports whether a write has failed because its key is at another revision.
func isOvertaken(err error) bool {
	// These are JetStream's codes for a wrong last sequence, stored or still being replicated.
	const (
		wrongLast         = 10071
		wrongLastInFlight = 10164
	)
	api, ok := errors.AsType[*jetstream.APIError](err)
	return ok && (api.ErrorCode == wrongLast || api.ErrorCode == wrongLastInFlight)
}
