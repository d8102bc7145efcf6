package main

// #include "call.h"
import "C"

import (
	"context"

	"github.com/llfeed/llfeed/llapi"
)

func (c call) filesetNew(ctx context.Context) error {
	return c.onVolume(func(client *llapi.Client) error {
		return client.FilesetNew(ctx, C.GoString(c.fileset))
	})
}

func (c call) filesetAdd(ctx context.Context) error {
	return c.onVolume(func(client *llapi.Client) error {
		return client.FilesetAdd(ctx, C.GoString(c.fileset), C.GoString(c.path))
	})
}

func (c call) filesetRemove(ctx context.Context) error {
	return c.onVolume(func(client *llapi.Client) error {
		return client.FilesetRemove(ctx, C.GoString(c.fileset), C.GoString(c.path))
	})
}

func (c call) filesetDestroy(ctx context.Context) error {
	return c.onVolume(func(client *llapi.Client) error {
		return client.FilesetDestroy(ctx, C.GoString(c.fileset))
	})
}

func (c call) filesetInfo(ctx context.Context) error {
	return c.onVolume(func(client *llapi.Client) error {
		info, err := client.FilesetInfo(ctx, C.GoString(c.fileset))
		if err == nil {
			*c.info_out = filesetToC(info)
		}
		return err
	})
}

func filesetToC(info llapi.FilesetInfo) C.struct_fileset_info {
	out := C.struct_fileset_info{
		fi_id:       C.uint32_t(info.ID),
		fi_feeds:    C.uint32_t(len(info.Feeds)),
		fi_created:  nanoseconds(info.Created),
		fi_included: C.uint64_t(info.Included),
		fi_pruned:   C.uint64_t(info.Pruned),
	}
	copyName(&out.fi_name, info.Name)
	for _, member := range info.Members {
		if member.Missing {
			out.fi_missing++
		}
	}
	return out
}
