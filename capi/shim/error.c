#include <errno.h>
#include <stdarg.h>
#include <stdio.h>

#include "shim.h"

char *error_text(void)
{
	static __thread char text[ERROR_SIZE];

	return text;
}

int fail(int err, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	vsnprintf(error_text(), ERROR_SIZE, format, args);
	va_end(args);
	errno = err;
	return -err;
}

const char *llapi_last_error(void)
{
	return error_text();
}
