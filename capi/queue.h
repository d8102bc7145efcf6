/* The Go side of queue.c. */
#ifndef LLAPI_QUEUE_H
#define LLAPI_QUEUE_H

#include "call.h"

/* Waits for a call. */
struct call *queue_take(void);

/* Wakes its caller, whose memory must not be touched afterwards. */
void queue_finish(struct call *call, int err);

#endif
