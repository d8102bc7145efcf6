#ifndef LLAPI_SHIM_H
#define LLAPI_SHIM_H

#include "call.h"

/* The calling thread's ERROR_SIZE bytes behind llapi_last_error(). */
char *error_text(void);

/* Sets errno and the error text, and returns -err. */
int fail(int err, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* Makes this the process that may use the library, or fails with -ECHILD. */
int claim_process(void);

/* Runs a call in the Go half, loading that first if need be. */
int call_go(struct call *call);

#endif
