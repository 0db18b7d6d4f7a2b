/* A FUSE filesystem that keeps names in memory and throws data away, so that it shows what the kernel's requests cost.
 *
 * Usage: idle MOUNTPOINT [writeback]    Needs root, and ends when it is unmounted.
 *
 * It has one thread, which sleeps until a request comes. It knows only what tar, rm and appending ask for. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

enum { MOST_FILES = 1 << 20, MOST_BYTES = 1 << 20, CACHE_SECONDS = 3600, NONE = 0 };

/* A file's number is its place in `files`. A removed file stays in its directory's list, with no links. */
static struct file {
    struct fuse_attr attr;
    char *name, *target;
    unsigned parent, next_in_bucket, first_child, next_sibling;
} files[MOST_FILES];
static unsigned buckets[MOST_FILES], next_number = FUSE_ROOT_ID + 1;

static struct {
    struct fuse_in_header head;
    char body[MOST_BYTES + 8192];
} request;
static char zeros[MOST_BYTES], listing[MOST_BYTES];
static int device, has_writeback;

static void reply(int error, const void *data, size_t len) {
    struct fuse_out_header head = {.len = sizeof head + len, .error = -error, .unique = request.head.unique};
    struct iovec parts[] = {{&head, sizeof head}, {(void *)data, len}};
    if (writev(device, parts, 2) < 0 && errno != ENOENT) perror("reply");
}

#define REPLY(type, ...) reply(0, &(struct type){__VA_ARGS__}, sizeof(struct type))

/* Where the number of the file called `name` is kept, or would be. */
static unsigned *find(const char *name) {
    unsigned hash = request.head.nodeid;
    for (const char *letter = name; *letter; letter++) hash = hash * 33 + *letter;
    unsigned *place = &buckets[hash % MOST_FILES];
    while (*place != NONE && (files[*place].parent != request.head.nodeid || strcmp(files[*place].name, name)))
        place = &files[*place].next_in_bucket;
    return place;
}

static struct fuse_entry_out entry(unsigned number) {
    return (struct fuse_entry_out){
        .nodeid = number, .entry_valid = CACHE_SECONDS, .attr_valid = CACHE_SECONDS, .attr = files[number].attr};
}

static void make(const char *name, unsigned mode, const char *target) {
    if (next_number == MOST_FILES) return reply(ENOSPC, NULL, 0);
    unsigned number = *find(name) = next_number++, parent = request.head.nodeid;
    files[number] = (struct file){
        .attr = {.ino = number, .mode = mode, .nlink = 1, .size = strlen(target)},
        .name = strdup(name),
        .target = strdup(target),
        .parent = parent,
        .next_sibling = files[parent].first_child,
    };
    files[parent].first_child = number;
    struct {
        struct fuse_entry_out entry;
        struct fuse_open_out open;
    } made = {entry(number), {.open_flags = FOPEN_KEEP_CACHE}};
    reply(0, &made, request.head.opcode == FUSE_CREATE ? sizeof made : sizeof made.entry);
}

static void remove_name(const char *name) {
    unsigned *place = find(name);
    files[*place].attr.nlink = 0;
    *place = files[*place].next_in_bucket;
    reply(0, NULL, 0);
}

/* The offset of an entry is its file's number. */
static void list(const struct fuse_read_in *wanted) {
    size_t len = 0;
    unsigned number = wanted->offset ? files[wanted->offset].next_sibling : files[request.head.nodeid].first_child;
    for (; number != NONE; number = files[number].next_sibling) {
        const struct file *file = &files[number];
        if (file->attr.nlink == 0) continue;
        struct fuse_direntplus row = {entry(number), {number, number, strlen(file->name), file->attr.mode >> 12}};
        if (len + FUSE_DIRENTPLUS_SIZE(&row) > wanted->size) break;
        memcpy(mempcpy(listing + len, &row, sizeof row), file->name, row.dirent.namelen);
        len += FUSE_DIRENTPLUS_SIZE(&row);
    }
    reply(0, listing, len);
}

/* The capabilities are those of mendfs, so that the kernel asks the same questions. */
static void negotiate(void) {
    unsigned flags = FUSE_BIG_WRITES | FUSE_MAX_PAGES | FUSE_ASYNC_READ | FUSE_DO_READDIRPLUS | FUSE_POSIX_ACL |
                     FUSE_DONT_MASK | FUSE_HANDLE_KILLPRIV_V2 | FUSE_CACHE_SYMLINKS;
    REPLY(fuse_init_out, .major = 7, .minor = 33, .max_readahead = MOST_BYTES,
          .flags = flags | (has_writeback ? FUSE_WRITEBACK_CACHE : 0), .max_background = 64,
          .congestion_threshold = 64, .max_write = MOST_BYTES, .time_gran = 1, .max_pages = 256);
}

static void serve(void) {
    struct file *file = &files[request.head.nodeid];
    const char *body = request.body;
    const struct fuse_setattr_in *change = (const void *)body;
    const struct fuse_create_in *create = (const void *)body;
    const struct fuse_read_in *range = (const void *)body;
    switch (request.head.opcode) {
    case FUSE_INIT:
        return negotiate();
    case FUSE_LOOKUP: {
        struct fuse_entry_out found = entry(*find(body));
        return reply(0, &found, sizeof found);
    }
    case FUSE_SETATTR:
        if (change->valid & FATTR_MODE) file->attr.mode = change->mode;
        if (change->valid & FATTR_SIZE) file->attr.size = change->size;
        /* falls through */
    case FUSE_GETATTR:
        return REPLY(fuse_attr_out, .attr_valid = CACHE_SECONDS, .attr = file->attr);
    case FUSE_CREATE:
        return make(body + sizeof *create, create->mode, "");
    case FUSE_MKDIR:
        return make(body + sizeof(struct fuse_mkdir_in), S_IFDIR | 0755, "");
    case FUSE_SYMLINK:
        return make(body, S_IFLNK | 0777, body + strlen(body) + 1);
    case FUSE_READLINK:
        return reply(0, file->target, file->attr.size);
    case FUSE_UNLINK:
    case FUSE_RMDIR:
        return remove_name(body);
    case FUSE_OPEN:
    case FUSE_OPENDIR:
        return REPLY(fuse_open_out, .open_flags = FOPEN_KEEP_CACHE);
    case FUSE_WRITE:
        if (range->offset + range->size > file->attr.size) file->attr.size = range->offset + range->size;
        return REPLY(fuse_write_out, .size = range->size);
    case FUSE_READ:
        return reply(0, zeros, range->size);
    case FUSE_READDIRPLUS:
        return list(range);
    case FUSE_GETXATTR:
        return reply(ENODATA, NULL, 0);
    case FUSE_STATFS:
        return reply(0, zeros, sizeof(struct fuse_statfs_out));
    case FUSE_RELEASE:
    case FUSE_RELEASEDIR:
    case FUSE_FSYNC:
    case FUSE_FSYNCDIR:
        return reply(0, NULL, 0);
    case FUSE_FORGET:
    case FUSE_BATCH_FORGET:
    case FUSE_INTERRUPT:
        return;
    default:
        return reply(ENOSYS, NULL, 0);
    }
}

int main(int count, char **words) {
    if (count < 2) return fputs("usage: idle MOUNTPOINT [writeback]\n", stderr), 2;
    has_writeback = count > 2 && !strcmp(words[2], "writeback");
    files[FUSE_ROOT_ID].attr = (struct fuse_attr){.ino = FUSE_ROOT_ID, .mode = S_IFDIR | 0755, .nlink = 1};
    device = open("/dev/fuse", O_RDWR);
    char options[128];
    snprintf(options, sizeof options, "fd=%d,rootmode=40000,user_id=0,group_id=0,default_permissions", device);
    if (device < 0 || mount("idle", words[1], "fuse", MS_NOATIME, options)) return perror("cannot mount"), 1;
    for (;;) {
        if (read(device, &request, sizeof request) > 0) serve();
        else if (errno != EINTR && errno != ENOENT) return errno != ENODEV;
    }
}
