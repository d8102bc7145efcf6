/* What the test programs share. Each runs the scenario that argv[1] names. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include <llapi.h>

#define CHECK(condition) check(__LINE__, #condition, condition)
#define GIVES(want, call) (errno = 0, gives(__LINE__, #call, want, call))
#define SAME(a, b) CHECK(strcmp(a, b) == 0)
#define SAYS(words) CHECK(strstr(llapi_last_error(), words) != NULL)

static inline void check(int line, const char *text, int holds)
{
	if (!holds) {
		fprintf(stderr, "line %d: not %s (errno %d, \"%s\")\n", line, text, errno, llapi_last_error());
		_exit(1);
	}
}

static inline void gives(int line, const char *text, int want, int got)
{
	if (got != want || (got < 0 && errno != -got)) {
		fprintf(stderr, "line %d: %s gave %d, want %d (errno %d, \"%s\")\n", line, text, got, want, errno,
			llapi_last_error());
		_exit(1);
	}
}

/* Runs a function in a child, and returns its wait status. */
static inline int in_child(void (*run)(void))
{
	int status;
	pid_t child = fork();

	CHECK(child >= 0);
	if (child == 0) {
		run();
		exit(0);
	}
	CHECK(waitpid(child, &status, 0) == child);
	return status;
}

/* Runs a function in 16 threads at once, passing each its number as text. */
static inline void in_threads(void *(*run)(void *))
{
	pthread_t threads[16];
	char names[16][16];

	for (int i = 0; i < 16; i++) {
		snprintf(names[i], sizeof names[i], "thread%d.", i);
		CHECK(pthread_create(&threads[i], NULL, run, names[i]) == 0);
	}
	for (int i = 0; i < 16; i++)
		CHECK(pthread_join(threads[i], NULL) == 0);
}

struct scenario {
	const char *name;
	void (*run)(void);
};

#define SCENARIO(function) {#function, function}

static inline int run_scenario(const struct scenario *s, const char *name)
{
	for (; s->name; s++)
		if (strcmp(s->name, name) == 0) {
			s->run();
			return 0;
		}
	fprintf(stderr, "no scenario %s\n", name);
	return 1;
}
