/* drain FEED-FILE COUNT: reads that many entries, and checks their numbers. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "llapi.h"

int main(int argc, char **argv)
{
	static char buf[8 * FEED_ENTRY_MAX];
	uint64_t seq = 0;
	int fd = argc == 3 ? open(argv[1], O_RDONLY) : -1;

	if (fd < 0) {
		perror("drain");
		return 1;
	}
	for (uint64_t count = strtoull(argv[2], NULL, 10); seq < count;) {
		ssize_t len = read(fd, buf, sizeof buf);

		if (len <= 0) {
			perror("drain: read");
			return 1;
		}
		FEED_FOR_EACH_ENTRY(entry, buf, len) {
			if (entry->fe_seq != ++seq) {
				fputs("drain: an entry is missing\n", stderr);
				return 1;
			}
		}
	}
	return close(fd);
}
