/* Hands calls to the runtime's own threads. A host thread that entered Go itself
 * would come back with another signal mask and signal stack, and its handlers
 * could run on a goroutine's small stack. */
#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <sys/queue.h>

#include "queue.h"
#include "signals.h"

struct waiter {
	struct call call; /* first, so that queue_finish() can find the rest */
	STAILQ_ENTRY(waiter) link;
	sem_t done;
	int err;
};

/* lock guards the queue, and filled is signalled when a call joins it. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t filled = PTHREAD_COND_INITIALIZER;
static STAILQ_HEAD(, waiter) queue = STAILQ_HEAD_INITIALIZER(queue);

int llapi_go_call(int version, struct call *call)
{
	if (version != CALL_VERSION)
		return ELIBBAD;

	struct waiter waiter = {.call = *call};
	sem_init(&waiter.done, 0, 0);
	faults_borrow();

	pthread_mutex_lock(&lock);
	STAILQ_INSERT_TAIL(&queue, &waiter, link);
	pthread_mutex_unlock(&lock);
	pthread_cond_signal(&filled);
	while (sem_wait(&waiter.done) != 0)
		continue; /* one of the host's signal handlers ran */

	faults_return();
	sem_destroy(&waiter.done);
	return waiter.err;
}

struct call *queue_take(void)
{
	pthread_mutex_lock(&lock);
	while (STAILQ_EMPTY(&queue))
		pthread_cond_wait(&filled, &lock);
	struct waiter *waiter = STAILQ_FIRST(&queue);
	STAILQ_REMOVE_HEAD(&queue, link);
	pthread_mutex_unlock(&lock);
	return &waiter->call;
}

void queue_finish(struct call *call, int err)
{
	struct waiter *waiter = (struct waiter *)call;

	waiter->err = err;
	sem_post(&waiter->done);
}
