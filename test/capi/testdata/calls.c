/* calls SCENARIO DIR [DIR]: the calls against running volumes. It starts outside them. */
#include "check.h"

#include <grp.h>
#include <poll.h>
#include <sys/stat.h>

static const char *dir, *second_dir;
static char buf[FEED_ENTRY_MAX];
static const struct feed_policy creations = {.fp_filtermask = FF_CREATE};

/* Returns a path in the first volume, good until the next call. */
static const char *in(const char *name)
{
	static char path[PATH_MAX];

	snprintf(path, sizeof path, "%s/%s", dir, name);
	return path;
}

static void touch(const char *name)
{
	CHECK(mknod(in(name), S_IFREG | 0644, 0) == 0);
}

static struct feed_status status_of(const char *feed)
{
	struct feed_policy policy;
	struct feed_status status;

	GIVES(0, llapi_feed_getinfo(feed, &policy, &status));
	return status;
}

static void filesets(void)
{
	struct fileset_info info;
	char long_name[66] = "";

	CHECK(mkdir(in("a"), 0755) == 0 && mkdir(in("a/b"), 0755) == 0);
	touch("f\xff\n");
	GIVES(0, llapi_fileset_new("set"));
	GIVES(-EEXIST, llapi_fileset_new("set"));
	SAYS("set");
	GIVES(-EINVAL, llapi_fileset_new("a/b"));
	GIVES(-ENAMETOOLONG, llapi_fileset_new(memset(long_name, 'x', 65)));
	GIVES(-ENOENT, llapi_fileset_add("none", in("a")));
	GIVES(-ENOENT, llapi_fileset_add("set", in("none")));
	GIVES(-EXDEV, llapi_fileset_add("set", "."));

	GIVES(0, llapi_fileset_add("set", in("f\xff\n")));
	CHECK(chdir(dir) == 0);
	GIVES(0, llapi_fileset_add("set", "a"));
	GIVES(0, llapi_fileset_remove("set", "a/b"));
	GIVES(0, llapi_feed_new("set", &creations));
	CHECK(unlink("f\xff\n") == 0);
	memset(&info, 0xff, sizeof info);
	GIVES(0, llapi_fileset_getinfo("set", &info));
	SAME(info.fi_name, "set");
	CHECK(info.fi_included == 2 && info.fi_pruned == 1 && info.fi_missing == 1 && info.fi_feeds == 1);
	CHECK(info.fi_created > 0 && info.fi_reserved[0] == 0 && info.fi_reserved[63] == 0);

	GIVES(-EBUSY, llapi_fileset_destroy("set"));
	GIVES(0, llapi_feed_destroy("set"));
	GIVES(0, llapi_fileset_destroy("set"));
	GIVES(-ENOENT, llapi_fileset_getinfo("set", &info));
}

static void feeds(void)
{
	const struct feed_policy given = {FF_REPLICATE, 3600, 7200, 5000, FG_RATELIMIT};
	struct feed_policy policy;
	struct feed_status status;
	char name[LLAPI_NAME_SIZE];

	GIVES(-ENOENT, llapi_feed_new("none", &given));
	GIVES(-EOPNOTSUPP, llapi_feed_new("GLOBAL", &(struct feed_policy){.fp_filtermask = FF_ERR}));
	SAYS("--audit-refusals");
	GIVES(0, llapi_feed_new("GLOBAL", &given));
	GIVES(0, llapi_feed_create("GLOBAL", &given, "", name));
	SAME(name, "GLOBAL_01");
	GIVES(0, llapi_feed_create("GLOBAL", &given, "mine", name));
	SAME(name, "mine");
	GIVES(-EEXIST, llapi_feed_create("GLOBAL", &given, "mine", name));

	GIVES(0, llapi_feed_getinfo(in(".lustre/feed/mine"), &policy, &status));
	CHECK(memcmp(&policy, &given, sizeof policy) == 0);
	SAME(status.fs_name, "mine");
	SAME(status.fs_fileset, "GLOBAL");
	CHECK(status.fs_flags == 0 && status.fs_pending == 0 && status.fs_oldest == 0 && status.fs_created > 0);

	GIVES(0, llapi_feed_destroy("mine"));
	GIVES(-ENOENT, llapi_feed_destroy("mine"));
	GIVES(-ENOENT, llapi_feed_open("mine", 0));
}

/* Reads until an admin entry reports the event. */
static void await_event(int fd, const char *wanted)
{
	for (;;) {
		ssize_t len = read(fd, buf, sizeof buf);

		CHECK(len > 0);
		FEED_FOR_EACH_ENTRY(entry, buf, len)
			if (entry->fe_type == t_admin && strcmp(feed_entry_text(entry, FEED_ITEM_EVENT), wanted) == 0)
				return;
	}
}

static void resume(void)
{
	GIVES(0, llapi_feed_new("GLOBAL", &(struct feed_policy){.fp_filtermask = FF_CREATE, .fp_abort_size = 5}));
	for (char name[] = "a"; *name <= 'z'; ++*name)
		touch(name);
	while (!(status_of("GLOBAL").fs_flags & FEED_STATUS_ABORTED))
		continue;
	int fd = llapi_feed_open("GLOBAL", 0);
	await_event(fd, "aborted");
	GIVES(0, llapi_feed_resume("GLOBAL"));
	await_event(fd, "gap_end");
	GIVES(0, llapi_feed_rescan("GLOBAL"));
	await_event(fd, "gap_end");
	CHECK(!(status_of("GLOBAL").fs_flags & FEED_STATUS_ABORTED));
}

static void reading(void)
{
	uint32_t pid;
	ll_fid fid;

	GIVES(0, llapi_feed_new("GLOBAL", &creations));
	int fd = llapi_feed_open("GLOBAL", O_NONBLOCK);
	CHECK(fd >= 0 && fcntl(fd, F_GETFD) == FD_CLOEXEC);
	GIVES(-EBUSY, llapi_feed_open("GLOBAL", 0));
	CHECK(read(fd, buf, sizeof buf) < 0 && errno == EAGAIN);

	touch("new");
	CHECK(poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, -1) == 1);
	ssize_t len = read(fd, buf, sizeof buf);
	const struct feed_entry *entry = feed_entry_at(buf, len, 0);
	CHECK(entry && entry->fe_len == len && entry->fe_type == t_create && entry->fe_seq == 1);
	SAME(FEED_ENTRY_FILE(entry)->filename, in("new"));
	GIVES(0, llapi_path2fid(in("new"), &fid));
	CHECK(memcmp(&fid, &FEED_ENTRY_FILE(entry)->fid, sizeof fid) == 0);
	CHECK(feed_entry_value(entry, FEED_ITEM_PID, &pid, sizeof pid) && pid == (uint32_t)getpid());

	struct feed_status status = status_of("GLOBAL");
	CHECK(status.fs_flags == FEED_STATUS_READER && status.fs_pending == 1 && status.fs_last_seq == 1);
	CHECK(read(fd, buf, sizeof buf) < 0 && errno == EAGAIN);
	CHECK(status_of("GLOBAL").fs_acked_seq == 1);
	GIVES(0, llapi_feed_destroy("GLOBAL"));
	CHECK(read(fd, buf, sizeof buf) == 0);
}

static void fids(void)
{
	char name[NAME_MAX + 1] = "", text[PATH_MAX];
	ll_fid fid;

	touch("old");
	GIVES(0, llapi_path2fid(in("old"), &fid));
	CHECK(chdir(dir) == 0 && rename("old", memset(name, 0xff, NAME_MAX)) == 0);
	GIVES(0, llapi_fid2path(fid, text));
	SAME(text, in(name));
	GIVES(0, llapi_fid2file(fid, text));
	SAME(text, name);

	strcpy(text, "untouched");
	GIVES(-ERANGE, llapi_fid2file_sized(fid, text, NAME_MAX));
	GIVES(-ERANGE, llapi_fid2path_sized(fid, text, 0));
	GIVES(-ERANGE, llapi_fid2path_sized(fid, text, strlen(in(name))));
	SAME(text, "untouched");
	GIVES(0, llapi_fid2path_sized(fid, text, strlen(in(name)) + 1));

	for (int depth = 0; depth < 20; depth++)
		CHECK(mkdir(memset(name, 'd', NAME_MAX), 0755) == 0 && chdir(name) == 0);
	CHECK(mknod("deep", S_IFREG | 0644, 0) == 0);
	GIVES(0, llapi_path2fid("deep", &fid));
	GIVES(-ERANGE, llapi_fid2path(fid, text));
	GIVES(0, llapi_fid2path_sized(fid, buf, sizeof buf));
	CHECK(strlen(buf) == strlen(in("deep")) + 20 * (NAME_MAX + 1));

	CHECK(unlink("deep") == 0);
	GIVES(-ENOENT, llapi_fid2file(fid, text));
	GIVES(-ENOENT, llapi_path2fid("deep", &fid));
}

static void *manage(void *name)
{
	struct fileset_info info;

	for (int i = 0; i < 5; i++) {
		GIVES(0, llapi_fileset_new(name));
		GIVES(0, llapi_fileset_add(name, dir));
		GIVES(0, llapi_fileset_getinfo(name, &info));
		SAME(info.fi_name, name);
		GIVES(0, llapi_fileset_destroy(name));
	}
	return NULL;
}

static void threads(void)
{
	in_threads(manage);
}

static void daemonize(void)
{
	CHECK(in_child(threads) == 0);
}

static void *in_doubt(void *name)
{
	GIVES(-EINVAL, llapi_fileset_new(name));
	return NULL;
}

static void volumes(void)
{
	in_doubt("set");
	setenv("LFS_VOLUME", second_dir, 1);
	GIVES(0, llapi_fileset_new("set"));
	GIVES(-ENOENT, llapi_fileset_add("set", dir));

	GIVES(0, llapi_volume_set(dir));
	GIVES(-ENOTCONN, llapi_volume_set("none"));
	GIVES(0, llapi_fileset_new("set"));
	GIVES(-EXDEV, llapi_fileset_add("set", second_dir));
	unsetenv("LFS_VOLUME");
	in_threads(in_doubt);

	GIVES(0, llapi_volume_set(""));
	in_doubt("set");
	CHECK(chdir(second_dir) == 0);
	GIVES(0, llapi_fileset_destroy("set"));
	GIVES(0, llapi_fileset_add("set", dir));
}

/* The test has made the feed "owned" for user 61003. */
static void privileges(void)
{
	struct fileset_info info;
	ll_fid fid;

	GIVES(0, llapi_fileset_new("set"));
	GIVES(0, llapi_feed_new("set", &creations));
	CHECK(setgroups(0, NULL) == 0 && setgid(61003) == 0 && setuid(61003) == 0);

	GIVES(-EPERM, llapi_fileset_new("other"));
	GIVES(-EPERM, llapi_fileset_add("set", dir));
	GIVES(-EPERM, llapi_fileset_getinfo("set", &info));
	GIVES(-EPERM, llapi_feed_new("set", &creations));
	GIVES(-EPERM, llapi_feed_destroy("set"));
	GIVES(-EPERM, llapi_feed_open("set", 0));
	GIVES(-EPERM, llapi_path2fid(dir, &fid));
	GIVES(-EINVAL, llapi_feed_open("..", 0));
	CHECK(llapi_feed_open("owned", 0) >= 0);
}

/* The server is stopped by a signal. Each kind of call waits in a child of its own. */
static void stopped(void)
{
	char path[PATH_MAX];
	ll_fid fid;
	int status;

	snprintf(path, sizeof path, "%s/unseen/file", dir);
	for (int kind = 0; kind < 3; kind++) {
		if (fork() != 0)
			continue;
		if (kind == 0)
			GIVES(-ETIMEDOUT, llapi_fileset_new("set"));
		else if (kind == 1)
			GIVES(-ETIMEDOUT, llapi_path2fid(path, &fid));
		else
			GIVES(-ETIMEDOUT, llapi_feed_open("feed", 0));
		SAYS("is stopped");
		exit(0);
	}
	for (int kind = 0; kind < 3; kind++)
		CHECK(wait(&status) > 0 && status == 0);
}

int main(int argc, char **argv)
{
	static const struct scenario scenarios[] = {
		SCENARIO(filesets), SCENARIO(feeds), SCENARIO(resume), SCENARIO(reading), SCENARIO(fids),
		SCENARIO(daemonize), SCENARIO(volumes), SCENARIO(privileges), SCENARIO(stopped), {0},
	};

	CHECK(argc >= 3);
	dir = argv[2];
	second_dir = argv[3];
	return run_scenario(scenarios, argv[1]);
}
