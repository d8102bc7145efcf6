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

type bucket struct {
	conn *broker.Conn
	kv   jetstream.KeyValue
	// reported is the revision of the volume's last report. The Member's mu guards it.
	reported uint64
	// replaced says that this report has gone, so the bucket may be another, which no watch tells.
	replaced atomic.Bool
	// usurper is what has taken its place, if anything.
	usurper []byte
}

func openBucket(ctx context.Context, conn *broker.Conn) (*bucket, error) {
	kv, err := conn.JS.KeyValue(ctx, bucketName)
	if errors.Is(err, jetstream.ErrBucketNotFound) {
		kv, err = conn.JS.CreateKeyValue(ctx, jetstream.KeyValueConfig{
			Bucket: bucketName, Description: "llfeed definitions", MaxValueSize: maxValue, Replicas: conn.Copies(),
		})
	}
	return &bucket{conn: conn, kv: kv}, conn.Explain(err)
}

// watch returns the keys as they are, and their changes until ctx ends.
func (b *bucket) watch(ctx context.Context, keys ...string) ([]jetstream.KeyValueEntry, <-chan jetstream.KeyValueEntry, error) {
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
			if entry == nil {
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

// replace writes a definition if its key is still at a revision, which is 0 for a new one.
func (b *bucket) replace(ctx context.Context, key string, d *definition) (err error) {
	value, err := json.Marshal(d)
	if err != nil {
		return err
	}
	d.revision, err = b.kv.Update(ctx, key, value, d.revision)
	if isOvertaken(err) {
		return errOvertaken
	}
	return b.conn.Explain(err)
}

// report writes the volume's own key.
func (b *bucket) report(ctx context.Context, key string, value []byte) (err error) {
	var revision uint64
	if b.reported != 0 {
		if revision, err = b.kv.Update(ctx, key, value, b.reported); isOvertaken(err) {
			b.replaced.Store(true)
			if entry, err := b.kv.Get(ctx, key); err == nil {
				b.usurper = entry.Value()
			}
		}
	}
	if b.reported == 0 || isOvertaken(err) {
		revision, err = b.kv.Put(ctx, key, value)
	}
	if err == nil {
		b.reported = revision
	}
	return b.conn.Explain(err)
}

func isOvertaken(err error) bool {
	const wrongLast, wrongLastInFlight = 10071, 10164
	api, ok := errors.AsType[*jetstream.APIError](err)
	return ok && (api.ErrorCode == wrongLast || api.ErrorCode == wrongLastInFlight)
}
