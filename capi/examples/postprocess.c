/*
 * postprocess [-0] NAME DIR...
 *
 * Prints the path of each new file below the directories once, after its first
 * close. With -0, paths are unescaped and end in a NUL, for xargs -0.
 *
 * It keeps a fileset and a feed called NAME, so files that arrive while it is not
 * running are printed when it next starts. `lfs feed destroy NAME` ends it.
 *
 *	cc -Icapi capi/examples/postprocess.c -Llib -lllapi -Wl,-rpath,"$PWD/lib"
 */
#include <err.h>
#include <errno.h>
#include <search.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include <llapi.h>

static bool nul_terminated;

/* A search tree of the files that were created and have not been closed yet. */
static void *unclosed;

static int compare_fids(const void *a, const void *b)
{
	return memcmp(a, b, sizeof(ll_fid));
}

static void remember(ll_fid fid)
{
	ll_fid *key = (ll_fid *)malloc(sizeof *key);

	if (!key)
		err(ENOMEM, "remembering a new file");
	*key = fid;
	if (!tsearch(key, &unclosed, compare_fids))
		err(ENOMEM, "remembering a new file");
}

/* Reports whether the file had been remembered. */
static bool forget(ll_fid fid)
{
	ll_fid **node = (ll_fid **)tfind(&fid, &unclosed, compare_fids);

	if (!node)
		return false;
	ll_fid *key = *node;
	tdelete(key, &unclosed, compare_fids);
	free(key);
	return true;
}

static int check(int rc)
{
	if (rc < 0)
		errx(-rc, "%s", llapi_last_error());
	return rc;
}

/* A name can hold a newline or a terminal's escape sequence. */
static void print_path(const char *path)
{
	for (const unsigned char *c = (const unsigned char *)path; *c; c++) {
		if (!nul_terminated && (*c < ' ' || *c == 0x7f || *c == '\\'))
			printf("\\%03o", *c);
		else
			putchar(*c);
	}
	putchar(nul_terminated ? '\0' : '\n');
}

/* The entry has the path of the past. The FID finds a file that has moved since. */
static void postprocess(ll_fid fid)
{
	static char path[1 << 20];
	int rc = llapi_fid2path_sized(fid, path, sizeof path);

	if (rc == -ENOENT || rc == -ERANGE) {
		warnx("skipping " LL_FID_FORMAT ": %s", LL_FID_ARGS(fid), llapi_last_error());
		return;
	}
	check(rc);
	print_path(path);
}

static void handle(const struct feed_entry *entry)
{
	const struct feed_entry_open *file = FEED_ENTRY_FILE(entry);
	const char *event;

	switch (entry->fe_type) {
	case t_create:
		if (S_ISREG(file->mode))
			remember(file->fid);
		break;
	case t_close:
		if (forget(file->fid))
			postprocess(file->fid);
		break;
	case t_unlink:
		if (entry->fe_flags & FEF_LAST_LINK)
			forget(file->fid);
		break;
	case t_admin:
		event = feed_entry_text(entry, FEED_ITEM_EVENT);
		if (event && (strcmp(event, "gap") == 0 || strcmp(event, "aborted") == 0))
			warnx("the feed reports \"%s\": new files may have been missed", event);
		break;
	}
}

static int open_feed(const char *name, char **dirs)
{
	const struct feed_policy policy = {FF_CREATE | FF_OPEN | FF_DELETE, 0, 0, 0, 0};
	char feed[LLAPI_NAME_SIZE];

	check(llapi_volume_set(dirs[0]));
	int rc = llapi_fileset_new(name);
	if (rc != -EEXIST)
		check(rc);
	for (; *dirs; dirs++)
		check(llapi_fileset_add(name, *dirs));
	rc = llapi_feed_create(name, &policy, name, feed);
	if (rc != -EEXIST)
		check(rc);
	return check(llapi_feed_open(name, 0));
}

int main(int argc, char **argv)
{
	static char buf[FEED_ENTRY_MAX];
	ssize_t len;

	nul_terminated = argc > 1 && strcmp(argv[1], "-0") == 0;
	int first = nul_terminated ? 2 : 1;
	if (argc < first + 2) {
		fputs("usage: postprocess [-0] NAME DIR...\n", stderr);
		return 4;
	}

	int fd = open_feed(argv[first], argv + first + 1);
	while ((len = read(fd, buf, sizeof buf)) != 0) {
		if (len < 0 && errno != EINTR)
			err(errno, "reading the feed");
		FEED_FOR_EACH_ENTRY(entry, buf, len)
			handle(entry);
		/* The next read acknowledges these entries, so the work must be done by then. */
		if (fflush(stdout) != 0 || ferror(stdout))
			err(errno, "writing");
	}
	close(fd);
	return 0;
}
