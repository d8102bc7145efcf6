/* What the shim and the Go half share. It is not installed. */
#ifndef LLAPI_CALL_H
#define LLAPI_CALL_H

#include "llapi.h"

/* Raise this with any change below, so that mismatched halves are refused. */
#define CALL_VERSION 1
#define ERROR_SIZE 1024

enum op {
	OP_START,
	OP_VOLUME_NAME,
	OP_PATH2FID,
	OP_FID2PATH,
	OP_FID2FILE,
	OP_FILESET_NEW,
	OP_FILESET_ADD,
	OP_FILESET_REMOVE,
	OP_FILESET_DESTROY,
	OP_FILESET_GETINFO,
	OP_FEED_NEW,
	OP_FEED_DESTROY,
	OP_FEED_GETINFO,
	OP_FEED_RESUME,
	OP_FEED_RESCAN,
	OP_FEED_PATH,
};

/* One call. What its op does not use is NULL. */
struct call {
	enum op op;

	const char *runtime_dir;
	const char *env_volume;
	const char *volume;

	const char *fileset;
	const char *feed;
	const char *path;
	const struct feed_policy *policy;
	ll_fid *fid; /* read or written */

	struct fileset_info *info_out;
	struct feed_policy *policy_out;
	struct feed_status *status_out;
	char *text_out;
	size_t text_size;
	char *error_out; /* ERROR_SIZE bytes */
};

/* The Go half's only export. Returns 0 or a positive errno. */
int llapi_go_call(int version, struct call *call);

#endif
