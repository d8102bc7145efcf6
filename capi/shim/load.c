/* Loads the Go half on first use, because a Go runtime does not survive the
 * fork() with which a program daemonizes. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#include "shim.h"

typedef __typeof__(llapi_go_call) *entry_point;

static char go_half[PATH_MAX + sizeof GO_HALF] = GO_HALF;
static _Atomic pid_t owner; /* 0 before the first call */
/* load_lock guards entry, and is held while the Go half loads. */
static pthread_mutex_t load_lock = PTHREAD_MUTEX_INITIALIZER;
static entry_point entry;

/* Comparing pids is not enough: a descendant can get the pid of a dead owner. */
static void disown(void)
{
	if (owner)
		owner = -1;
}

/* The shim's path may be relative, so it is resolved before the host can chdir(). */
__attribute__((constructor)) static void init(void)
{
	int saved = errno;
	Dl_info self;
	char path[PATH_MAX];

	if (dladdr(go_half, &self) && realpath(self.dli_fname, path)) {
		*strrchr(path, '/') = '\0';
		snprintf(go_half, sizeof go_half, "%s/%s", path, GO_HALF);
	}
	pthread_atfork(NULL, NULL, disown);
	errno = saved;
}

int claim_process(void)
{
	pid_t self = getpid(), found = 0;

	if (atomic_compare_exchange_strong(&owner, &found, self) || found == self)
		return 0;
	return fail(ECHILD, "this process was forked after the first llapi call: fork before it, or exec");
}

static int run(entry_point go, struct call *call)
{
	call->error_out = error_text();
	int err = go(CALL_VERSION, call);

	if (err == ELIBBAD)
		return fail(err, "%s is from another release than the library that loads it", go_half);
	if (err)
		errno = err;
	return -err;
}

/* The runtime opens two lasting descriptors, and aborts if it cannot. They must
 * not become a closed stdin, stdout or stderr, which the host may reopen. This
 * plugs those, noting them in a bit set, and checks that there is room. */
static int reserve_descriptors(unsigned *plugged)
{
	int spare[3], count = 0, err = 0; /* the third is for the dynamic loader */

	while (count < 3 && !err) {
		int fd = open("/", O_PATH | O_CLOEXEC);

		if (fd < 0)
			err = errno;
		else if (fd <= STDERR_FILENO)
			*plugged |= 1u << fd;
		else
			spare[count++] = fd;
	}
	while (count)
		close(spare[--count]);
	return err ? fail(err, "cannot load %s: %s", go_half, strerror(err)) : 0;
}

static int start_runtime(void)
{
	sigset_t all, mask;
	struct rlimit before, after;

	getrlimit(RLIMIT_NOFILE, &before);
	/* The runtime's threads inherit this mask. */
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &mask);
	void *library = dlopen(go_half, RTLD_NOW | RTLD_LOCAL);
	pthread_sigmask(SIG_SETMASK, &mask, NULL);

	entry_point go = library ? (entry_point)dlsym(library, "llapi_go_call") : NULL;
	if (!go)
		return fail(ELIBACC, "cannot load the library's Go half: %s", dlerror());
	int rc = run(go, &(struct call){.op = OP_START});
	if (rc == 0)
		entry = go;

	/* Go raises the soft limit as it starts, which would break a host's select(). */
	if (getrlimit(RLIMIT_NOFILE, &after) == 0 && after.rlim_cur != before.rlim_cur)
		setrlimit(RLIMIT_NOFILE, &before);
	return rc;
}

static int load(void)
{
	unsigned plugged = 0;
	int rc = reserve_descriptors(&plugged);

	if (rc == 0)
		rc = start_runtime();
	for (int fd = 0; fd <= STDERR_FILENO; fd++)
		if (plugged & 1u << fd)
			close(fd);
	return rc;
}

int call_go(struct call *call)
{
	int saved = errno, cancel;

	/* Go writes to the caller's stack, which must not be unwound meanwhile. */
	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel);
	pthread_mutex_lock(&load_lock);
	int rc = entry ? 0 : load();
	pthread_mutex_unlock(&load_lock);
	if (rc == 0)
		rc = run(entry, call);
	pthread_setcancelstate(cancel, NULL);
	errno = rc ? -rc : saved;
	return rc;
}
