package main

// #include "call.h"
import "C"

import (
	"context"
	"errors"
	"math"
	"os"
	"path"
	"regexp"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
)

// numberSuffix matches a name such as cams_01, which may exceed format.MaxName.
var numberSuffix = regexp.MustCompile(`^(.+)_[0-9]+$`)

func (c call) feedNew(ctx context.Context) error {
	policy, err := policyFromC(*c.policy)
	if err != nil {
		return err
	}
	opts := llapi.FeedOptions{Name: C.GoString(c.feed), Policy: policy, Owner: uint32(os.Geteuid())}
	return c.onVolume(func(client *llapi.Client) error {
		info, err := client.FeedNew(ctx, C.GoString(c.fileset), opts)
		if err != nil || c.text_out == nil {
			return err
		}
		return c.returnText(info.Name)
	})
}

func (c call) onFeed(use func(client *llapi.Client, name string) error) error {
	v, name, err := llapi.ResolveFeed(c.target(), C.GoString(c.feed))
	if err != nil {
		return err
	}
	return withClient(v, func(client *llapi.Client) error { return use(client, name) })
}

func (c call) feedDestroy(ctx context.Context) error {
	return c.onFeed(func(client *llapi.Client, name string) error { return client.FeedDestroy(ctx, name) })
}

func (c call) feedResume(ctx context.Context) error {
	return c.onFeed(func(client *llapi.Client, name string) error { return client.FeedResume(ctx, name) })
}

func (c call) feedRescan(ctx context.Context) error {
	return c.onFeed(func(client *llapi.Client, name string) error { return client.FeedRescan(ctx, name) })
}

func (c call) feedInfo(ctx context.Context) error {
	return c.onFeed(func(client *llapi.Client, name string) error {
		info, err := client.FeedInfo(ctx, name)
		if err == nil {
			*c.policy_out = policyToC(info.Policy)
			*c.status_out = statusToC(info)
		}
		return err
	})
}

// feedPath finds the file that the shim is to open.
func (c call) feedPath(ctx context.Context) error {
	v, name, err := llapi.ResolveFeed(c.target(), C.GoString(c.feed))
	if err != nil {
		return err
	}
	var info llapi.FeedInfo
	err = withClient(v, func(client *llapi.Client) error {
		info, err = client.FeedInfo(ctx, name)
		return err
	})
	switch {
	case errors.Is(err, syscall.EPERM):
		// A feed's owner may read its file without being allowed to ask the server.
		if err := format.CheckName("feed", numberSuffix.ReplaceAllString(name, "$1")); err != nil {
			return err
		}
		return c.returnText(path.Join(v.Dir, format.StateDirName, format.FeedDirName, name))
	case err != nil:
		return err
	case info.Path == "":
		return format.Errorf(syscall.EOPNOTSUPP,
			"feed %s has no file on this volume: read it with feedcat", format.Quote(name))
	}
	return c.returnText(info.Path)
}

func policyFromC(p C.struct_feed_policy) (format.Policy, error) {
	if unknown := uint32(p.fp_flags &^ C.FG_RATELIMIT); unknown != 0 {
		return format.Policy{}, format.Errorf(syscall.EINVAL, "bad policy: unknown bits %#x in fp_flags", unknown)
	}
	mask := format.Mask(p.fp_filtermask)
	return format.Policy{
		Mask:         mask,
		EntryTimeout: time.Duration(p.fp_entry_timeout) * time.Second,
		AbortTimeout: time.Duration(p.fp_abort_timeout) * time.Second,
		AbortSize:    uint64(p.fp_abort_size),
		RateLimit:    p.fp_flags&C.FG_RATELIMIT != 0,
	}, mask.Validate()
}

func policyToC(p format.Policy) C.struct_feed_policy {
	return C.struct_feed_policy{
		fp_filtermask:    C.uint32_t(p.Mask),
		fp_entry_timeout: seconds(p.EntryTimeout),
		fp_abort_timeout: seconds(p.AbortTimeout),
		fp_abort_size:    C.uint32_t(min(p.AbortSize, math.MaxUint32)),
		fp_flags:         C.int(bitIf(p.RateLimit, C.FG_RATELIMIT)),
	}
}

func statusToC(info llapi.FeedInfo) C.struct_feed_status {
	out := C.struct_feed_status{
		fs_flags: bitIf(info.Aborted, C.FEED_STATUS_ABORTED) |
			bitIf(info.Rescanning, C.FEED_STATUS_RESCANNING) |
			bitIf(info.HasReader, C.FEED_STATUS_READER),
		fs_owner:     C.uint32_t(info.Owner),
		fs_created:   nanoseconds(info.Created),
		fs_last_seq:  C.uint64_t(info.LastSeq),
		fs_acked_seq: C.uint64_t(info.AckedSeq),
		fs_pending:   C.uint64_t(info.Pending()),
		fs_oldest:    nanoseconds(info.Oldest),
		fs_expired:   C.uint64_t(info.Expired),
		fs_gaps:      C.uint64_t(info.Gaps),
	}
	copyName(&out.fs_name, info.Name)
	copyName(&out.fs_fileset, info.Fileset)
	return out
}

// seconds rounds up, so that a short limit does not read as none.
func seconds(d time.Duration) C.uint32_t {
	return C.uint32_t(min(math.Ceil(d.Seconds()), math.MaxUint32))
}

func bitIf(set bool, bit C.uint32_t) C.uint32_t {
	if set {
		return bit
	}
	return 0
}
