/* llapi.h - filesets, feeds and FIDs of llfeed, for C and C++. Link with -lllapi.
 *
 * Results
 *   A call returns 0, or a negative errno and sets errno; llapi_last_error()
 *   then explains it. Beside the errors listed with it, any call can give
 *     -EINVAL    a NULL argument, a bad name, or doubt about the volume
 *     -ENOTCONN  no server
 *     -EPERM     the caller is neither root nor in the volume's admin group
 *     -ECHILD    see "Processes"
 *     -ELIBACC   libllapi-go.so.1 is not beside libllapi.so.1
 *     -EIO       a fault in the library or the server
 *
 * Volumes
 *   A call goes to the volume chosen with llapi_volume_set(), else the one
 *   around its path argument, else the one in LFS_VOLUME, else the one around
 *   the working directory, else the only one running. Servers are found under
 *   LFS_RUNTIME_DIR, by default /run/lfs. All of this is read on each call. A
 *   setuid program ignores both variables.
 *
 * Processes
 *   Calls are thread-safe. Signals do not interrupt them, and they are not
 *   cancellation points. The first one starts threads, which fork() does not
 *   copy: daemonize before it. In a child forked after it, calls give -ECHILD
 *   until exec, but descriptors of feeds keep working. The library leaves signal
 *   handlers, signal masks and resource limits as it found them. It keeps two
 *   close-on-exec descriptors above 2, which the program must not close. */
#ifndef LLAPI_H
#define LLAPI_H

#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the structures of llapi.h are little-endian"
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* Such a structure can be read in place from any buffer. */
#define LLAPI_PACKED __attribute__((__packed__, __may_alias__))

#define LLAPI_NAME_SIZE 96 /* holds any volume's, fileset's or feed's name, with its NUL */

/* Returns one line about the calling thread's last failed call, or "". The
 * thread's next failure replaces it. */
const char *llapi_last_error(void);

/* Chooses the volume for the calling thread's later calls, by its name or a path
 * in it. "" withdraws the choice. A failure leaves the choice as it was. */
int llapi_volume_set(const char *volume);

/* ---- FIDs ---- */

/* Names a file within its volume. It survives renames and restarts, and is never
 * given to another file. */
typedef struct LLAPI_PACKED ll_fid {
	uint64_t f_seq;
	uint32_t f_oid;
	uint32_t f_ver;
} ll_fid;

/* printf("fid " LL_FID_FORMAT "\n", LL_FID_ARGS(fid)) */
#define LL_FID_FORMAT "[%#llx:0x%x:0x%x]"
#define LL_FID_ARGS(fid) (unsigned long long)(fid).f_seq, (fid).f_oid, (fid).f_ver

/* Finds a file's FID; for a symlink, the link's own.
 * -ENOENT no such file; -EXDEV it is outside the volume. */
int llapi_path2fid(const char *path, ll_fid *fid);

/* Finds the absolute path, or its last component, that a file has now. Of
 * several hard links any one is taken.
 * -ENOENT the file is gone; -ERANGE the result and its NUL do not fit. */
int llapi_fid2path(ll_fid fid, char *pathname); /* PATH_MAX bytes */
int llapi_fid2file(ll_fid fid, char *filename); /* NAME_MAX + 1 bytes */
int llapi_fid2path_sized(ll_fid fid, char *pathname, size_t size);
int llapi_fid2file_sized(ll_fid fid, char *filename, size_t size);

/* ---- Filesets ---- */

struct fileset_info {
	char fi_name[LLAPI_NAME_SIZE];
	uint32_t fi_id;
	uint32_t fi_feeds;    /* feeds that use it */
	uint64_t fi_created;  /* ns since 1970 */
	uint64_t fi_included; /* paths added */
	uint64_t fi_pruned;   /* paths removed from below an added one */
	uint64_t fi_missing;  /* of those two, the ones that have been deleted */
	uint8_t fi_reserved[64];
};

/* Creates an empty fileset. A name is printable UTF-8 without a slash.
 * -EEXIST the name is taken; -ENAMETOOLONG it has more than 64 bytes. */
int llapi_fileset_new(const char *fileset);

/* Adds a file, or a directory with all that is below it. It stays a member
 * wherever it is moved.
 * -ENOENT no such fileset or file; -EXDEV the file is outside the volume. */
int llapi_fileset_add(const char *fileset, const char *filename);

/* Takes out what was added, or prunes a subtree from an added directory. The
 * errors are those of llapi_fileset_add(). */
int llapi_fileset_remove(const char *fileset, const char *filename);

/* -ENOENT no such fileset; -EBUSY it is in use. */
int llapi_fileset_destroy(const char *fileset);

/* -ENOENT no such fileset. */
int llapi_fileset_getinfo(const char *fileset, struct fileset_info *info);

/* ---- Feeds ---- */

/* fp_filtermask */
#define FF_CREATE 0x001u /* t_create */
#define FF_WRITE  0x002u /* t_write */
#define FF_READ   0x004u /* t_read */
#define FF_OPEN   0x008u /* t_open and t_close */
#define FF_ATTRIB 0x010u /* t_attrib */
#define FF_DELETE 0x020u /* t_unlink */
#define FF_LINK   0x040u /* t_link */
#define FF_RENAME 0x080u /* t_rename */
#define FF_ADMIN  0x100u /* t_admin */
#define FF_ERR    0x200u /* failed requests of every type */
#define FF_REPLICATE (FF_CREATE | FF_WRITE | FF_ATTRIB | FF_DELETE | FF_LINK | FF_RENAME)
#define FF_FILE (FF_REPLICATE | FF_READ | FF_OPEN)

#define FG_RATELIMIT 0x1 /* fp_flags: report a run of one type, file, user and result once */

/* A limit of 0 is off. */
struct feed_policy {
	uint32_t fp_filtermask;
	uint32_t fp_entry_timeout; /* cancel an entry that has waited this many seconds */
	uint32_t fp_abort_timeout; /* destroy the feed once entries have waited this
	                              many seconds with no acknowledgement */
	uint32_t fp_abort_size;    /* stop recording once more entries than this wait */
	int fp_flags;
};

/* fs_flags */
#define FEED_STATUS_ABORTED    0x1u /* it stopped recording; see llapi_feed_resume() */
#define FEED_STATUS_RESCANNING 0x2u /* it is between a gap and its gap_end */
#define FEED_STATUS_READER     0x4u /* someone has it open */

struct feed_status {
	char fs_name[LLAPI_NAME_SIZE];
	char fs_fileset[LLAPI_NAME_SIZE];
	uint32_t fs_flags;
	uint32_t fs_owner;     /* the uid that, beside root, may read it */
	uint64_t fs_created;   /* ns since 1970 */
	uint64_t fs_last_seq;  /* the newest entry */
	uint64_t fs_acked_seq; /* the newest one acknowledged */
	uint64_t fs_pending;   /* entries that await acknowledgement */
	uint64_t fs_oldest;    /* fe_time of the first of those, or 0 */
	uint64_t fs_expired;   /* entries that fp_entry_timeout cancelled */
	uint64_t fs_gaps;      /* spans in which changes went unseen */
	uint8_t fs_reserved[64];
};

/* Starts recording what happens in a fileset; "GLOBAL" and the volume's name
 * stand for every file. The feed is named after the fileset, with _01, _02 and so
 * on if that name is taken. It belongs to the caller's effective user and lasts
 * until it is destroyed.
 * -ENOENT no such fileset; -EINVAL an empty mask, or unknown bits;
 * -EOPNOTSUPP FF_ERR on a volume mounted without --audit-refusals. */
int llapi_feed_new(const char *fileset, const struct feed_policy *policy);

/* Does the same, and stores the feed's name in LLAPI_NAME_SIZE bytes at feedname.
 * Unless wanted is "", it is the name to give.
 * -EEXIST the wanted name is taken. */
int llapi_feed_create(const char *fileset, const struct feed_policy *policy,
		      const char *wanted, char *feedname);

/* In the calls below, feedname is a feed's name or the path of its file,
 * DIR/.lustre/feed/NAME. They give -ENOENT if there is no such feed. */

/* Removes a feed with its pending entries. Its reader gets end of file. */
int llapi_feed_destroy(const char *feedname);

/* Timeouts are rounded up to seconds, and limits capped at UINT32_MAX. */
int llapi_feed_getinfo(const char *feedname, struct feed_policy *policy, struct feed_status *status);

/* Makes an aborted feed record again, starting with a gap and a rescan. */
int llapi_feed_resume(const char *feedname);

/* Makes a feed report every file of its fileset, between a gap and a gap_end. */
int llapi_feed_rescan(const char *feedname);

/* Opens a feed's file and returns a close-on-exec descriptor. flags is 0 or
 * O_NONBLOCK. Root and the feed's owner may do this.
 * -EBUSY the feed has a reader.
 *
 * read() blocks or gives EAGAIN; poll(), select() and epoll work. It returns whole
 * entries, and EINVAL if the next one does not fit; FEED_ENTRY_MAX bytes always
 * suffice. Each read(), and close(), acknowledges what the read() before it
 * returned. A process that dies or exits without close() gets those entries again,
 * with the same fe_seq. End of file means that the feed was destroyed; a server
 * that stops gives an error. */
int llapi_feed_open(const char *feedname, int flags);

/* ---- Entries ---- */

#define FEED_ENTRY_MAX 65536

enum feed_type { /* fe_type */
	t_create, /* also mkdir and mknod */
	t_unlink, /* also rmdir */
	t_open,
	t_close,
	t_read,
	t_write,  /* also truncate and fallocate */
	t_attrib,
	t_rename,
	t_link,   /* hard and symbolic */
	t_admin   /* "gap", "gap_end" and "aborted" come whatever the mask */
};

/* fe_flags */
#define FEF_FINISHED       0x001u /* the last writer closed a new or changed file */
#define FEF_LAST_LINK      0x002u /* the removed or replaced file has no name left */
#define FEF_REPLACED       0x004u /* the rename replaced FEED_ITEM_OTHER */
#define FEF_MOVED_IN       0x008u /* the rename entered the fileset */
#define FEF_MOVED_OUT      0x010u /* the rename left the fileset */
#define FEF_RESCAN         0x020u /* found by a scan, not seen to happen */
#define FEF_UNCERTAIN      0x040u /* the server died during it; it may not have happened */
#define FEF_PATH_TRUNCATED 0x080u /* a path of over 16 KiB lost its beginning */
#define FEF_RECOVERED      0x100u /* written after the server died */
#define FEF_EXCHANGE       0x200u /* the rename swapped the file with FEED_ITEM_OTHER */
#define FEF_UNLINKED       0x400u /* filename is no longer this open file's name */
#define FEF_ROLLBACK       0x800u /* done by a rollback */

struct LLAPI_PACKED feed_entry {
	uint32_t fe_len;    /* of the whole entry, a multiple of 8 */
	uint32_t fe_type;
	uint64_t fe_seq;    /* counts from 1 in each feed */
	uint64_t fe_cookie; /* shared by one operation's entries on several volumes, or 0 */
	uint64_t fe_time;   /* ns since 1970 */
	uint32_t fe_result; /* 0, or a positive errno */
	uint32_t fe_flags;
	uint64_t fe_epoch;  /* orders the entries of different feeds */
	__extension__ char fe_data[]; /* struct feed_entry_open, then items */
};

#define FEED_NO_ID 0xffffffffu /* fsuid and fsgid when the caller is not known */

/* Every entry has this, whatever its type. What does not apply is 0 or "". */
struct LLAPI_PACKED feed_entry_open {
	ll_fid fid;
	ll_fid parent_fid;
	uint64_t clientnid;    /* 0@lo */
	uint32_t fsuid;
	uint32_t fsgid;
	uint32_t cap;          /* the low half of the caller's effective capabilities */
	uint32_t flags;        /* of open(2) */
	uint32_t mode;         /* st_mode; without FEED_ITEM_STAT only its S_IFMT bits */
	uint32_t filename_len; /* without the NUL */
	__extension__ char filename[]; /* the absolute path at the time of the event */
};

/* An item is there only where it applies. Later versions may add tags and
 * lengthen items. Text ends in a NUL, which it_len counts. */
struct LLAPI_PACKED feed_item {
	uint16_t it_tag;
	uint16_t it_len; /* of it_data, which is then padded to a multiple of 4 */
	__extension__ char it_data[];
};

enum feed_item_tag { /* it_tag */
	FEED_ITEM_PAD,
	FEED_ITEM_PID,        /* uint32_t: the calling process */
	FEED_ITEM_COMM,       /* text: its name */
	FEED_ITEM_STAT,       /* struct feed_stat: the file after the event */
	FEED_ITEM_OLD_PATH,   /* text: a rename's source */
	FEED_ITEM_OLD_PARENT, /* ll_fid: that source's directory */
	FEED_ITEM_OTHER,      /* ll_fid: the file that a rename replaced or exchanged */
	FEED_ITEM_TARGET,     /* text: a symlink's content, or a hard link's older name */
	FEED_ITEM_CHANGED,    /* uint32_t: FEED_CHANGED_* */
	FEED_ITEM_XATTR,      /* text: the extended attribute's name */
	FEED_ITEM_EVENT,      /* text: for t_admin, "gap", "fileset_add", "undo_on", "undo_off",
	                       * "epoch_mark", "rollback", ... */
	FEED_ITEM_SUBJECT,    /* text: the fileset, feed or mark concerned; a rollback's epoch */
	FEED_ITEM_REASON,     /* text: why, in words */
	FEED_ITEM_SINCE       /* uint64_t: a gap's start, in ns since 1970 */
};

#define FEED_CHANGED_MODE  0x01u
#define FEED_CHANGED_OWNER 0x02u
#define FEED_CHANGED_GROUP 0x04u
#define FEED_CHANGED_ATIME 0x08u
#define FEED_CHANGED_MTIME 0x10u
#define FEED_CHANGED_SIZE  0x20u
#define FEED_CHANGED_XATTR 0x40u

struct LLAPI_PACKED feed_time {
	int64_t sec;
	uint32_t nsec;
};

struct LLAPI_PACKED feed_stat {
	uint64_t size;
	uint32_t uid;
	uint32_t gid;
	uint32_t nlink;
	struct feed_time atime, mtime, ctime;
};

/* ---- Walking entries ----
 *
 *	while ((len = read(fd, buf, sizeof buf)) > 0)
 *		FEED_FOR_EACH_ENTRY(entry, buf, len)
 *			puts(FEED_ENTRY_FILE(entry)->filename);
 *
 * These are inline and need no library. A walk stops at anything cut short or
 * malformed, and never leaves the buffer. The loops declare their variable, and
 * evaluate their other arguments each time round. */

#define FEED_FOR_EACH_ENTRY(entry, buf, len) \
	for (const struct feed_entry *entry = feed_entry_at(buf, len, 0); entry; \
	     entry = feed_entry_next(buf, len, entry))

#define FEED_FOR_EACH_ITEM(item, entry) \
	for (const struct feed_item *item = feed_item_first(entry); item; \
	     item = feed_item_next(entry, item))

#define FEED_ENTRY_FILE(entry) ((const struct feed_entry_open *)(entry)->fe_data)

/* Returns the entry at an offset in len bytes, or NULL. */
static inline const struct feed_entry *feed_entry_at(const void *buf, ssize_t len, size_t offset)
{
	const size_t fixed = sizeof(struct feed_entry) + sizeof(struct feed_entry_open);

	if (len < 0 || offset > (size_t)len || (size_t)len - offset <= fixed)
		return NULL;
	const struct feed_entry *entry = (const struct feed_entry *)((const char *)buf + offset);
	const struct feed_entry_open *file = FEED_ENTRY_FILE(entry);
	if (entry->fe_len <= fixed || entry->fe_len % 8 || entry->fe_len > (size_t)len - offset ||
	    file->filename_len >= entry->fe_len - fixed || file->filename[file->filename_len])
		return NULL;
	return entry;
}

static inline const struct feed_entry *feed_entry_next(const void *buf, ssize_t len,
						       const struct feed_entry *entry)
{
	return feed_entry_at(buf, len, (size_t)((const char *)entry - (const char *)buf) + entry->fe_len);
}

/* Returns the item at an offset in an entry, or NULL. Padding is passed over. */
static inline const struct feed_item *feed_item_at(const struct feed_entry *entry, size_t offset)
{
	while (offset + sizeof(struct feed_item) <= entry->fe_len) {
		const struct feed_item *item = (const struct feed_item *)((const char *)entry + offset);

		offset += (sizeof *item + item->it_len + 3) / 4 * 4;
		if (item->it_tag != FEED_ITEM_PAD && offset <= entry->fe_len)
			return item;
	}
	return NULL;
}

static inline const struct feed_item *feed_item_first(const struct feed_entry *entry)
{
	const struct feed_entry_open *file = FEED_ENTRY_FILE(entry);

	return feed_item_at(entry, (sizeof *entry + sizeof *file + file->filename_len + 8) / 8 * 8);
}

static inline const struct feed_item *feed_item_next(const struct feed_entry *entry,
						     const struct feed_item *item)
{
	return feed_item_at(entry, ((size_t)(item->it_data - (const char *)entry) + item->it_len + 3) / 4 * 4);
}

/* Returns an item's text, or NULL if the entry has no such item. */
static inline const char *feed_entry_text(const struct feed_entry *entry, enum feed_item_tag tag)
{
	FEED_FOR_EACH_ITEM(item, entry)
		if (item->it_tag == tag && item->it_len && !item->it_data[item->it_len - 1])
			return item->it_data;
	return NULL;
}

/* Copies size bytes of an item to value. Returns 0 if the entry has no such item. */
static inline int feed_entry_value(const struct feed_entry *entry, enum feed_item_tag tag,
				   void *value, size_t size)
{
	FEED_FOR_EACH_ITEM(item, entry)
		if (item->it_tag == tag && item->it_len >= size) {
			__builtin_memcpy(value, item->it_data, size);
			return 1;
		}
	return 0;
}

#ifdef __cplusplus
}
#endif

#endif
