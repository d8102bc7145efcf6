/* How the library treats the process around it. No server runs. */
#include "check.h"

#include <dirent.h>
#include <setjmp.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/time.h>

static void call(void)
{
	GIVES(-ENOTCONN, llapi_fileset_new("set"));
}

static void *call_often(void *name)
{
	for (int i = 0; i < 200; i++) {
		GIVES(-ENOTCONN, llapi_volume_set(name));
		SAYS(name);
	}
	return NULL;
}

static int count(const char *path)
{
	int n = 0;
	DIR *dir = opendir(path);

	CHECK(dir != NULL);
	for (struct dirent *e; (e = readdir(dir));)
		n += e->d_name[0] != '.';
	closedir(dir);
	return n;
}

static void bad_arguments(void)
{
	struct feed_policy policy = {.fp_filtermask = FF_FILE};
	struct feed_status status;
	struct fileset_info info;
	char text[PATH_MAX];
	ll_fid fid = {0};

	SAME(llapi_last_error(), "");
	GIVES(-EINVAL, llapi_volume_set(NULL));
	GIVES(-EINVAL, llapi_path2fid(NULL, &fid));
	GIVES(-EINVAL, llapi_path2fid("f", NULL));
	GIVES(-EINVAL, llapi_fid2path(fid, NULL));
	GIVES(-EINVAL, llapi_fid2file(fid, NULL));
	GIVES(-EINVAL, llapi_fid2path_sized(fid, NULL, 1));
	GIVES(-EINVAL, llapi_fid2file_sized(fid, NULL, 1));
	GIVES(-EINVAL, llapi_fileset_new(NULL));
	GIVES(-EINVAL, llapi_fileset_add(NULL, "f"));
	GIVES(-EINVAL, llapi_fileset_add("s", NULL));
	GIVES(-EINVAL, llapi_fileset_remove(NULL, "f"));
	GIVES(-EINVAL, llapi_fileset_remove("s", NULL));
	GIVES(-EINVAL, llapi_fileset_destroy(NULL));
	GIVES(-EINVAL, llapi_fileset_getinfo(NULL, &info));
	GIVES(-EINVAL, llapi_fileset_getinfo("s", NULL));
	GIVES(-EINVAL, llapi_feed_new(NULL, &policy));
	GIVES(-EINVAL, llapi_feed_new("s", NULL));
	GIVES(-EINVAL, llapi_feed_create(NULL, &policy, "", text));
	GIVES(-EINVAL, llapi_feed_create("s", NULL, "", text));
	GIVES(-EINVAL, llapi_feed_create("s", &policy, NULL, text));
	GIVES(-EINVAL, llapi_feed_create("s", &policy, "", NULL));
	GIVES(-EINVAL, llapi_feed_destroy(NULL));
	GIVES(-EINVAL, llapi_feed_getinfo(NULL, &policy, &status));
	GIVES(-EINVAL, llapi_feed_getinfo("f", NULL, &status));
	GIVES(-EINVAL, llapi_feed_getinfo("f", &policy, NULL));
	GIVES(-EINVAL, llapi_feed_resume(NULL));
	GIVES(-EINVAL, llapi_feed_rescan(NULL));
	GIVES(-EINVAL, llapi_feed_open(NULL, 0));
	SAYS("llapi_feed_open");

	GIVES(-EINVAL, llapi_feed_open("f", O_WRONLY));
	GIVES(-EINVAL, llapi_feed_new("s", &(struct feed_policy){0}));
	GIVES(-EINVAL, llapi_feed_new("s", &(struct feed_policy){.fp_filtermask = 1u << 20}));
	GIVES(-EINVAL, llapi_feed_new("s", &(struct feed_policy){.fp_filtermask = FF_FILE, .fp_flags = -2}));
	SAYS("fp_flags");
}

static void environment(void)
{
	call();
	setenv("LFS_RUNTIME_DIR", "other-run", 1);
	call();
	SAYS("other-run");
	setenv("LFS_VOLUME", "wanted", 1);
	call();
	SAYS("wanted");
	unsetenv("LFS_VOLUME");
	call();
	SAYS("other-run");
}

static void threads(void)
{
	in_threads(call_often);
	SAME(llapi_last_error(), "");
	int open_before = count("/proc/self/fd");
	in_threads(call_often);
	CHECK(count("/proc/self/fd") == open_before);
}

/* The test gives a relative library path, which the chdir() would break. */
static void become_daemon(void)
{
	CHECK(setsid() > 0 && chdir("/") == 0);
	CHECK(in_child(call) == 0);
}

static void daemonize(void)
{
	CHECK(count("/proc/self/task") == 1);
	CHECK(in_child(become_daemon) == 0);
}

static void refused(void)
{
	GIVES(-ECHILD, llapi_fileset_new("set"));
	GIVES(-ECHILD, llapi_volume_set(""));
	GIVES(-ECHILD, llapi_feed_open("feed", 0));
	SAYS("forked");
}

static void late_fork(void)
{
	pthread_t busy;

	call();
	CHECK(pthread_create(&busy, NULL, call_often, "busy") == 0);
	for (int i = 0; i < 20; i++)
		CHECK(in_child(refused) == 0);
	CHECK(pthread_join(busy, NULL) == 0);
	call();
}

static void descriptor_limit(void)
{
	struct rlimit limit = {100, 500};

	CHECK(setrlimit(RLIMIT_NOFILE, &limit) == 0);
	call();
	CHECK(getrlimit(RLIMIT_NOFILE, &limit) == 0 && limit.rlim_cur == 100 && limit.rlim_max == 500);
}

static void no_descriptors(void)
{
	int last = -1;

	CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){32, 32}) == 0);
	for (int fd; (fd = dup(0)) >= 0;)
		last = fd;
	close(last);
	GIVES(-EMFILE, llapi_fileset_new("set"));
	for (int i = 1; i < 8; i++)
		close(last - i);
	call();
}

static void closed_stdio(void)
{
	int open_before = count("/proc/self/fd");

	close(0);
	close(1);
	call();
	CHECK(fcntl(0, F_GETFD) < 0 && fcntl(1, F_GETFD) < 0);
	CHECK(count("/proc/self/fd") == open_before); /* two closed, and the runtime's two */
}

static volatile sig_atomic_t handled;

static void handle(int sig)
{
	(void)sig;
	handled++;
}

static void handlers(void)
{
	static struct sigaction before[NSIG], after[NSIG];
	sigset_t mask, mask_after;
	stack_t stack;

	signal(SIGUSR1, handle);
	signal(SIGCHLD, handle);
	signal(SIGSEGV, handle);
	signal(SIGPROF, handle);
	signal(SIGPIPE, SIG_IGN);
	sigemptyset(&mask);
	sigaddset(&mask, SIGCHLD);
	sigaddset(&mask, SIGTERM);
	pthread_sigmask(SIG_SETMASK, &mask, NULL);
	for (int sig = 1; sig < NSIG; sig++)
		sigaction(sig, NULL, &before[sig]);

	call();
	in_threads(call_often);

	pthread_sigmask(SIG_SETMASK, NULL, &mask_after);
	for (int sig = 1; sig < NSIG; sig++) {
		/* SIGPROF is borrowed for a moment whenever the runtime adds a thread. */
		do
			sigaction(sig, NULL, &after[sig]);
		while (sig == SIGPROF && after[sig].sa_handler != handle);
		CHECK(after[sig].sa_handler == before[sig].sa_handler && after[sig].sa_flags == before[sig].sa_flags);
		CHECK(sigismember(&mask, sig) == sigismember(&mask_after, sig));
	}
	CHECK(sigaltstack(NULL, &stack) == 0 && stack.ss_flags == SS_DISABLE);
	CHECK(handled == 0);
}

/* A thread of the library that left one of these unblocked would take it first. */
static void awaited_signals(void)
{
	const int signals[] = {SIGCHLD, SIGURG, SIGPIPE, SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGUSR1, SIGRTMIN};
	struct signalfd_siginfo info;
	sigset_t all;

	call();
	in_threads(call_often);
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, NULL);
	int fd = signalfd(-1, &all, SFD_NONBLOCK);
	for (size_t i = 0; i < sizeof signals / sizeof *signals; i++) {
		kill(getpid(), signals[i]);
		call_often("busy");
		CHECK(read(fd, &info, sizeof info) == sizeof info && (int)info.ssi_signo == signals[i]);
	}
}

static void interrupted(void)
{
	sigaction(SIGALRM, &(struct sigaction){.sa_handler = handle}, NULL);
	setitimer(ITIMER_REAL, &(struct itimerval){{0, 200}, {0, 200}}, NULL);
	while (handled < 500)
		call();
}

static void *unreadable(void)
{
	return mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

/* Go is the first to read the policy, so the fault is a panic there. */
static void panic(void)
{
	GIVES(-EIO, llapi_feed_new("set", unreadable()));
	SAYS("internally");
	call();
}

static sigjmp_buf recovery;

static void recover(int sig)
{
	siglongjmp(recovery, sig);
}

static void host_faults(void)
{
	volatile char *page = unreadable();
	pthread_t busy;

	signal(SIGSEGV, recover);
	CHECK(pthread_create(&busy, NULL, call_often, "busy") == 0);
	while (pthread_tryjoin_np(busy, NULL) != 0)
		if (sigsetjmp(recovery, 1) == 0) {
			*page = 1;
			CHECK(!"reached after a fault");
		}
	panic();
}

static void *call_cancelled(void *returned)
{
	pthread_cancel(pthread_self());
	call();
	*(int *)returned = 1;
	pthread_testcancel();
	return NULL;
}

static void cancelled(void)
{
	pthread_t thread;
	int returned = 0;
	void *result;

	CHECK(pthread_create(&thread, NULL, call_cancelled, &returned) == 0);
	CHECK(pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED && returned);
	call();
}

static void missing_half(void)
{
	GIVES(-ELIBACC, llapi_fileset_new("set"));
	SAYS("libllapi-go.so.1");
}

int main(int argc, char **argv)
{
	static const struct scenario scenarios[] = {
		SCENARIO(bad_arguments), SCENARIO(environment), SCENARIO(threads), SCENARIO(daemonize),
		SCENARIO(late_fork), SCENARIO(descriptor_limit), SCENARIO(no_descriptors),
		SCENARIO(closed_stdio), SCENARIO(handlers), SCENARIO(awaited_signals), SCENARIO(interrupted),
		SCENARIO(panic), SCENARIO(host_faults), SCENARIO(cancelled), SCENARIO(missing_half), {0},
	};

	CHECK(argc == 2);
	return run_scenario(scenarios, argv[1]);
}
