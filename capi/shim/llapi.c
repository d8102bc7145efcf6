/* The calls of llapi.h. Each checks its arguments and describes itself to the Go half. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "shim.h"

static __thread char chosen_volume[LLAPI_NAME_SIZE];

static int check(const char *function, bool no_nulls)
{
	int rc = claim_process();

	return rc || no_nulls ? rc : fail(EINVAL, "%s: an argument is NULL", function);
}

static int dispatch(const char *function, bool no_nulls, struct call *call)
{
	int rc = check(function, no_nulls);

	if (rc)
		return rc;
	/* Go would see only the environment that the process started with. */
	call->runtime_dir = secure_getenv("LFS_RUNTIME_DIR");
	call->env_volume = secure_getenv("LFS_VOLUME");
	if (!call->volume)
		call->volume = chosen_volume;
	return call_go(call);
}

#define CALL(no_nulls, ...) dispatch(__func__, no_nulls, &(struct call){__VA_ARGS__})

int llapi_volume_set(const char *volume)
{
	char name[LLAPI_NAME_SIZE] = "";
	int rc = check(__func__, volume);

	if (rc == 0 && *volume)
		rc = CALL(true, OP_VOLUME_NAME, .volume = volume, .text_out = name, .text_size = sizeof name);
	if (rc == 0)
		memcpy(chosen_volume, name, sizeof name);
	return rc;
}

int llapi_path2fid(const char *path, ll_fid *fid)
{
	return CALL(path && fid, OP_PATH2FID, .path = path, .fid = fid);
}

int llapi_fid2path(ll_fid fid, char *pathname)
{
	return CALL(pathname, OP_FID2PATH, .fid = &fid, .text_out = pathname, .text_size = PATH_MAX);
}

int llapi_fid2file(ll_fid fid, char *filename)
{
	return CALL(filename, OP_FID2FILE, .fid = &fid, .text_out = filename, .text_size = NAME_MAX + 1);
}

int llapi_fid2path_sized(ll_fid fid, char *pathname, size_t size)
{
	return CALL(pathname, OP_FID2PATH, .fid = &fid, .text_out = pathname, .text_size = size);
}

int llapi_fid2file_sized(ll_fid fid, char *filename, size_t size)
{
	return CALL(filename, OP_FID2FILE, .fid = &fid, .text_out = filename, .text_size = size);
}

int llapi_fileset_new(const char *fileset)
{
	return CALL(fileset, OP_FILESET_NEW, .fileset = fileset);
}

int llapi_fileset_add(const char *fileset, const char *filename)
{
	return CALL(fileset && filename, OP_FILESET_ADD, .fileset = fileset, .path = filename);
}

int llapi_fileset_remove(const char *fileset, const char *filename)
{
	return CALL(fileset && filename, OP_FILESET_REMOVE, .fileset = fileset, .path = filename);
}

int llapi_fileset_destroy(const char *fileset)
{
	return CALL(fileset, OP_FILESET_DESTROY, .fileset = fileset);
}

int llapi_fileset_getinfo(const char *fileset, struct fileset_info *info)
{
	return CALL(fileset && info, OP_FILESET_GETINFO, .fileset = fileset, .info_out = info);
}

int llapi_feed_new(const char *fileset, const struct feed_policy *policy)
{
	return CALL(fileset && policy, OP_FEED_NEW, .fileset = fileset, .policy = policy);
}

int llapi_feed_create(const char *fileset, const struct feed_policy *policy,
		      const char *wanted, char *feedname)
{
	return CALL(fileset && policy && wanted && feedname, OP_FEED_NEW, .fileset = fileset,
		    .policy = policy, .feed = wanted, .text_out = feedname, .text_size = LLAPI_NAME_SIZE);
}

int llapi_feed_destroy(const char *feedname)
{
	return CALL(feedname, OP_FEED_DESTROY, .feed = feedname);
}

int llapi_feed_getinfo(const char *feedname, struct feed_policy *policy, struct feed_status *status)
{
	return CALL(feedname && policy && status, OP_FEED_GETINFO, .feed = feedname,
		    .policy_out = policy, .status_out = status);
}

int llapi_feed_resume(const char *feedname)
{
	return CALL(feedname, OP_FEED_RESUME, .feed = feedname);
}

int llapi_feed_rescan(const char *feedname)
{
	return CALL(feedname, OP_FEED_RESCAN, .feed = feedname);
}

static int open_uninterrupted(const char *path, int flags)
{
	int cancel;

	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel);
	int fd = TEMP_FAILURE_RETRY(open(path, flags));
	int result = fd < 0 ? -errno : fd;
	pthread_setcancelstate(cancel, NULL);
	return result;
}

int llapi_feed_open(const char *feedname, int flags)
{
	char path[PATH_MAX];
	int rc = check(__func__, feedname);

	if (rc)
		return rc;
	if (flags & ~(O_NONBLOCK | O_CLOEXEC))
		return fail(EINVAL, "%s: bad flags %#x: give 0 or O_NONBLOCK", __func__, flags);
	rc = CALL(true, OP_FEED_PATH, .feed = feedname, .text_out = path, .text_size = sizeof path);
	if (rc)
		return rc;

	int fd = open_uninterrupted(path, O_RDONLY | O_CLOEXEC | flags);
	if (fd >= 0)
		return fd;
	/* Unlike its path, a feed's name is known to be printable. */
	const char *name = strrchr(path, '/') + 1;
	if (fd == -EACCES || fd == -EPERM)
		return fail(EPERM, "feed %s: only root and its owner may read it", name);
	return fail(-fd, "feed %s: %s", name, fd == -EBUSY ? "it already has a reader" : strerror(-fd));
}
