/* Keeps the Go runtime away from the host's signals. Left alone it installs
 * handlers, alters the host's own, and unblocks SIGCHLD and others on its
 * threads, which then swallow what the host awaits with signalfd() or sigwait().
 * The linker routes the runtime's sigaction() and pthread_create() through here. */
#define _GNU_SOURCE
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdbool.h>
#include <time.h>
#include <ucontext.h>

#include "signals.h"

typedef void handler(int, siginfo_t *, void *);

__typeof__(sigaction) __real_sigaction, __wrap_sigaction;
__typeof__(pthread_create) __real_pthread_create, __wrap_pthread_create;

/* Only this TLS model is safe to read in a signal handler. */
static __thread bool is_go_thread __attribute__((tls_model("initial-exec")));

static void borrow(int sig, handler *ours, struct sigaction *hosts)
{
	struct sigaction action = {.sa_sigaction = ours, .sa_flags = SA_SIGINFO | SA_ONSTACK | SA_RESTART};

	sigfillset(&action.sa_mask);
	__real_sigaction(sig, &action, hosts);
}

/* The host may have installed another handler in the meantime. */
static bool is_borrowed(int sig, handler *ours)
{
	struct sigaction now;

	return __real_sigaction(sig, NULL, &now) == 0 && now.sa_sigaction == ours;
}

static void give_back(int sig, handler *ours, const struct sigaction *hosts)
{
	if (is_borrowed(sig, ours))
		__real_sigaction(sig, hosts, NULL);
}

/* ---- Handlers: Go gets none, but sees its own faults during a call. ---- */

/* fault_lock guards fault_borrowers, and the swapping of the host's handler. */
static pthread_mutex_t fault_lock = PTHREAD_MUTEX_INITIALIZER;
static unsigned fault_borrowers;
static struct sigaction host_fault_action;
static handler *_Atomic go_fault_handler;

int __wrap_sigaction(int sig, const struct sigaction *action, struct sigaction *old)
{
	if (action && sig == SIGSEGV)
		go_fault_handler = action->sa_sigaction; /* NULL for SIG_DFL */
	return __real_sigaction(sig, NULL, old);
}

static void on_fault(int sig, siginfo_t *info, void *context)
{
	handler *go = go_fault_handler;
	bool was_sent = info->si_code <= 0;

	if (is_go_thread && !was_sent && go) {
		go(sig, info, context);
		return;
	}
	/* A fault recurs on return, and then meets exactly what the host set up. */
	__real_sigaction(sig, &host_fault_action, NULL);
	if (was_sent)
		raise(sig);
}

void faults_borrow(void)
{
	pthread_mutex_lock(&fault_lock);
	if (fault_borrowers++ == 0 && !is_borrowed(SIGSEGV, on_fault))
		borrow(SIGSEGV, on_fault, &host_fault_action);
	pthread_mutex_unlock(&fault_lock);
}

void faults_return(void)
{
	pthread_mutex_lock(&fault_lock);
	if (--fault_borrowers == 0)
		give_back(SIGSEGV, on_fault, &host_fault_action);
	pthread_mutex_unlock(&fault_lock);
}

/* ---- Masks: Go's threads block everything but SIGSEGV. ----
 *
 * A new thread sets its mask with a raw system call, which cannot be wrapped. So
 * it starts with a signal pending. That arrives the moment the call unblocks it,
 * ahead of any for the whole process, and its handler corrects the mask. SIGPROF
 * serves because Go always unblocks it and debuggers do not stop for it. */

/* start_lock guards starting, so one thread starts at a time. */
static pthread_mutex_t start_lock = PTHREAD_MUTEX_INITIALIZER;
static struct {
	void *(*run)(void *);
	void *arg;
	sem_t masked;
} starting;

static void on_unblocked(int sig, siginfo_t *info, void *context)
{
	sigset_t *mask = &((ucontext_t *)context)->uc_sigmask;

	(void)info;
	if (!is_go_thread)
		return; /* A profiler loses one sample. */
	for (sig = 1; sig < NSIG; sig++)
		if (sig != SIGSEGV)
			sigaddset(mask, sig); /* refuses those that libc needs itself */
	sem_post(&starting.masked);
}

/* Both the shim and the runtime block every signal before they create a thread. */
static void *start_thread(void *unused)
{
	(void)unused;
	is_go_thread = true;
	raise(SIGPROF);
	return starting.run(starting.arg);
}

static void await_mask(void)
{
	struct timespec deadline;

	do {
		clock_gettime(CLOCK_REALTIME, &deadline);
		deadline.tv_sec++;
	} while (sem_timedwait(&starting.masked, &deadline) != 0 && is_borrowed(SIGPROF, on_unblocked));
}

int __wrap_pthread_create(pthread_t *thread, const pthread_attr_t *attr, void *(*run)(void *), void *arg)
{
	struct sigaction hosts;

	pthread_mutex_lock(&start_lock);
	starting.run = run;
	starting.arg = arg;
	sem_init(&starting.masked, 0, 0);
	borrow(SIGPROF, on_unblocked, &hosts);
	int err = __real_pthread_create(thread, attr, start_thread, NULL);
	if (err == 0)
		await_mask();
	give_back(SIGPROF, on_unblocked, &hosts);
	pthread_mutex_unlock(&start_lock);
	return err;
}
