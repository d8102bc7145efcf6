/* Walks entries with the header's macros.
 *
 *	walk print FILE          every field
 *	walk damage FILE         every truncation and many corruptions of the entries
 *	walk drain FILE COUNT    prints entries per CPU second, then per second
 */
#include "check.h"

#include <inttypes.h>
#include <sys/mman.h>
#include <time.h>

static char buf[4 * FEED_ENTRY_MAX + 1];

static void print_item(const struct feed_entry *entry, enum feed_item_tag tag)
{
	struct feed_stat st;
	uint32_t u32;
	uint64_t u64;
	ll_fid fid;

	switch (tag) {
	case FEED_ITEM_PID:
	case FEED_ITEM_CHANGED:
		CHECK(feed_entry_value(entry, tag, &u32, sizeof u32));
		printf(" %u", u32);
		break;
	case FEED_ITEM_SINCE:
		CHECK(feed_entry_value(entry, tag, &u64, sizeof u64));
		printf(" %" PRIu64, u64);
		break;
	case FEED_ITEM_OLD_PARENT:
	case FEED_ITEM_OTHER:
		CHECK(feed_entry_value(entry, tag, &fid, sizeof fid));
		printf(" " LL_FID_FORMAT, LL_FID_ARGS(fid));
		break;
	case FEED_ITEM_STAT:
		CHECK(feed_entry_value(entry, tag, &st, sizeof st));
		printf(" %" PRIu64 " %u %u %u %" PRId64 ".%u %" PRId64 ".%u %" PRId64 ".%u", st.size, st.uid, st.gid,
		       st.nlink, st.atime.sec, st.atime.nsec, st.mtime.sec, st.mtime.nsec, st.ctime.sec, st.ctime.nsec);
		break;
	default:
		printf(" %s", feed_entry_text(entry, tag));
	}
}

static void print(int fd)
{
	char *unaligned = buf + 1;
	ssize_t len = read(fd, unaligned, sizeof buf - 1);

	FEED_FOR_EACH_ENTRY(e, unaligned, len) {
		const struct feed_entry_open *f = FEED_ENTRY_FILE(e);

		printf("%u %" PRIu64 " %" PRIu64 " %" PRIu64 " %u %u %" PRIu64, e->fe_type, e->fe_seq, e->fe_cookie,
		       e->fe_time, e->fe_result, e->fe_flags, e->fe_epoch);
		printf(" " LL_FID_FORMAT " " LL_FID_FORMAT " %u %u %u %u %u %s", LL_FID_ARGS(f->fid),
		       LL_FID_ARGS(f->parent_fid), f->fsuid, f->fsgid, f->cap, f->flags, f->mode, f->filename);
		FEED_FOR_EACH_ITEM(item, e)
			print_item(e, item->it_tag);
		putchar('\n');
	}
}

static volatile size_t touched;

/* Reads what a consumer would, and returns the number of entries. */
static size_t consume(const char *entries, ssize_t len)
{
	size_t count = 0;

	FEED_FOR_EACH_ENTRY(entry, entries, len) {
		const char *comm = feed_entry_text(entry, FEED_ITEM_COMM);

		touched = strlen(FEED_ENTRY_FILE(entry)->filename) + (comm ? strlen(comm) : 0);
		FEED_FOR_EACH_ITEM(item, entry)
			touched = item->it_len ? item->it_data[item->it_len - 1] : 0;
		count++;
	}
	return count;
}

/* The entries end at an unreadable page, so that any overrun faults. */
static void damage(int fd)
{
	ssize_t len = read(fd, buf, FEED_ENTRY_MAX);
	char *area = mmap(NULL, 2 * FEED_ENTRY_MAX, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	char *end = area + FEED_ENTRY_MAX;
	size_t whole = consume(buf, len);

	CHECK(whole > 0 && mprotect(end, FEED_ENTRY_MAX, PROT_NONE) == 0);
	CHECK(consume(end, -1) == 0);
	for (ssize_t cut = 0; cut < len; cut++)
		CHECK(consume(memcpy(end - cut, buf, cut), cut) < whole);
	for (ssize_t at = 0; at < len; at++)
		for (int value = 0; value < 256; value++) {
			char *copy = memcpy(end - len, buf, len);

			copy[at] = (char)value;
			CHECK(consume(copy, len) <= whole);
		}
}

static double seconds(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return now.tv_sec + now.tv_nsec / 1e9;
}

/* An ordinary file stands for a feed that delivers its content on every read. */
static void drain(int fd, size_t wanted)
{
	double cpu = seconds(CLOCK_PROCESS_CPUTIME_ID), wall = seconds(CLOCK_MONOTONIC);
	size_t count = 0;

	while (count < wanted) {
		ssize_t len = read(fd, buf, FEED_ENTRY_MAX);

		CHECK(len > 0 || (len == 0 && lseek(fd, 0, SEEK_SET) == 0));
		count += consume(buf, len);
	}
	CHECK(count == wanted && close(fd) == 0);
	printf("%.0f %.0f\n", count / (seconds(CLOCK_PROCESS_CPUTIME_ID) - cpu), count / (seconds(CLOCK_MONOTONIC) - wall));
}

int main(int argc, char **argv)
{
	CHECK(argc >= 3);
	int fd = open(argv[2], O_RDONLY);

	CHECK(fd >= 0);
	if (strcmp(argv[1], "print") == 0)
		print(fd);
	else if (strcmp(argv[1], "damage") == 0)
		damage(fd);
	else
		drain(fd, strtoul(argv[3], NULL, 10));
	return 0;
}
