package main

// #include "call.h"
import "C"

import (
	"context"
	"path"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
)

func (c call) pathToFID(ctx context.Context) error {
	return c.onVolume(func(client *llapi.Client) error {
		fid, err := client.PathToFID(ctx, C.GoString(c.path))
		if err == nil {
			*c.fid = C.ll_fid{f_seq: C.uint64_t(fid.Seq), f_oid: C.uint32_t(fid.OID), f_ver: C.uint32_t(fid.Ver)}
		}
		return err
	})
}

func (c call) fidToPath(ctx context.Context) error {
	found, err := c.locate(ctx)
	if err != nil {
		return err
	}
	return c.returnText(found)
}

func (c call) fidToFile(ctx context.Context) error {
	found, err := c.locate(ctx)
	if err != nil {
		return err
	}
	return c.returnText(path.Base(found))
}

func (c call) locate(ctx context.Context) (found string, err error) {
	fid := format.FID{Seq: uint64(c.fid.f_seq), OID: uint32(c.fid.f_oid), Ver: uint32(c.fid.f_ver)}
	err = c.onVolume(func(client *llapi.Client) error {
		found, err = client.FIDToPath(ctx, fid)
		return err
	})
	return found, err
}
