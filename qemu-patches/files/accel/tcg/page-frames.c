/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The store of page frames, which page-frames.h describes. */

#include "qemu/osdep.h"
#include "qemu/bitops.h"
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "qemu/madvise.h"
#include "exec/page-frames.h"

#define MIN_BUCKETS 65536
#define HASH_LANES 8
#define HASH_FACTOR 0x9e3779b97f4a7c15

typedef struct FrameInfo {
    uint32_t users[BY_CHECKPOINT + 1];
    uint32_t hash;
    PageFrame next; /* In its bucket, or among the free. */
} FrameInfo;

uint8_t *page_frames;
static FrameInfo *infos;
static size_t capacity;

/* Those below are the zero frame and a file's, and have no count of users. */
static PageFrame first_counted = 1;
static PageFrame end = 1;
static PageFrame first_free;
static size_t in_use, only_in_checkpoints;

static PageFrame *buckets;
static size_t bucket_count, filed_count;

void *sparse_array_new(size_t bytes)
{
    void *array = mmap(NULL, bytes, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

    if (array == MAP_FAILED) {
        error_report("cannot map %zu MiB: %s", bytes >> 20, strerror(errno));
        exit(EXIT_FAILURE);
    }
    qemu_madvise(array, bytes, QEMU_MADV_NOHUGEPAGE);
    return array;
}

void page_frames_init(size_t most)
{
    capacity = MIN(most, MAX_PAGE_FRAMES);
    page_frames = sparse_array_new(capacity << PAGE_FRAME_BITS);
    qemu_madvise(page_frames, capacity << PAGE_FRAME_BITS, QEMU_MADV_HUGEPAGE);
    infos = sparse_array_new(capacity * sizeof(*infos));
    bucket_count = MIN_BUCKETS;
    buckets = g_new0(PageFrame, bucket_count);
}

/* The lanes do not wait for each other's multiplications. */
static uint32_t hash_of(const uint64_t *words)
{
    uint64_t lanes[HASH_LANES] = { };
    uint64_t hash = 0;

    for (size_t i = 0; i < PAGE_FRAME_SIZE / sizeof(*words); i += HASH_LANES) {
#pragma GCC unroll 8
        for (int lane = 0; lane < HASH_LANES; lane++) {
            lanes[lane] = rol64(lanes[lane] + words[i + lane], 23) *
                          HASH_FACTOR;
        }
    }
    for (int lane = 0; lane < HASH_LANES; lane++) {
        hash = rol64(hash + lanes[lane], 23) * HASH_FACTOR;
    }
    return hash >> 32;
}

static PageFrame *bucket_of(uint32_t hash)
{
    return &buckets[hash & (bucket_count - 1)];
}

static void link_frame(PageFrame frame)
{
    PageFrame *bucket = bucket_of(infos[frame].hash);

    infos[frame].next = *bucket;
    *bucket = frame;
}

static void grow_buckets(void)
{
    g_autofree PageFrame *old = buckets;
    size_t old_count = bucket_count;

    bucket_count *= 4;
    buckets = g_new0(PageFrame, bucket_count);
    for (size_t i = 0; i < old_count; i++) {
        for (PageFrame frame = old[i], next; frame; frame = next) {
            next = infos[frame].next;
            link_frame(frame);
        }
    }
}

static void add_to_index(PageFrame frame, uint32_t hash)
{
    if (++filed_count > bucket_count) {
        grow_buckets();
    }
    infos[frame].hash = hash;
    link_frame(frame);
}

static void remove_from_index(PageFrame frame)
{
    PageFrame *link = bucket_of(infos[frame].hash);

    while (*link != frame) {
        link = &infos[*link].next;
    }
    *link = infos[frame].next;
    filed_count--;
}

PageFrame page_frame_new(const void *content)
{
    PageFrame frame = first_free ?: end++;

    if (frame >= capacity) {
        error_report("all page frames are in use");
        exit(EXIT_FAILURE);
    }
    first_free = infos[frame].next;
    infos[frame] = (FrameInfo){ .users[BY_PAGE] = 1 };
    in_use++;
    memcpy(page_frame_host(frame), content, PAGE_FRAME_SIZE);
    return frame;
}

void page_frame_free(PageFrame frame)
{
    infos[frame].next = first_free;
    first_free = frame;
    in_use--;
}

PageFrame page_frame_file(PageFrame private)
{
    const void *content = page_frame_host(private);
    PageFrame twin = ZERO_FRAME;

    if (!buffer_is_zero(content, PAGE_FRAME_SIZE)) {
        uint32_t hash = hash_of(content);

        twin = *bucket_of(hash);
        while (twin && (infos[twin].hash != hash ||
                        memcmp(page_frame_host(twin), content,
                               PAGE_FRAME_SIZE))) {
            twin = infos[twin].next;
        }
        if (!twin) {
            add_to_index(private, hash);
            return private;
        }
    }
    page_frame_free(private);
    page_frame_hold(twin, BY_PAGE);
    return twin;
}

PageFrame page_frame_make_private(PageFrame filed)
{
    const uint32_t *users = infos[filed].users;
    PageFrame copy;

    if (users[BY_PAGE] == 1 && !users[BY_CHECKPOINT]) {
        remove_from_index(filed);
        return filed;
    }
    copy = page_frame_new(page_frame_host(filed));
    page_frame_release(filed, BY_PAGE);
    return copy;
}

void page_frame_hold(PageFrame filed, FrameUser user)
{
    if (filed >= first_counted && !infos[filed].users[user]++ &&
        user == BY_PAGE) {
        only_in_checkpoints--;
    }
}

void page_frame_release(PageFrame filed, FrameUser user)
{
    uint32_t *users = infos[filed].users;

    if (filed < first_counted || --users[user]) {
        return;
    }
    only_in_checkpoints += user == BY_PAGE;
    if (!users[BY_PAGE] && !users[BY_CHECKPOINT]) {
        only_in_checkpoints--;
        remove_from_index(filed);
        page_frame_free(filed);
    }
}

bool page_frame_is_only_in_one_checkpoint(PageFrame filed)
{
    return !infos[filed].users[BY_PAGE] &&
           infos[filed].users[BY_CHECKPOINT] == 1;
}

uint32_t page_frame_hash(PageFrame filed)
{
    return infos[filed].hash;
}

PageFrame page_frames_map(int fd, off_t offset, const uint32_t *hashes,
                          uint32_t count)
{
    assert(!in_use && first_counted == 1);
    qemu_madvise(page_frames, (size_t)end << PAGE_FRAME_BITS,
                 QEMU_MADV_DONTNEED);
    memset(infos, 0, end * sizeof(*infos));
    if (mmap(page_frame_host(1), (size_t)count << PAGE_FRAME_BITS, PROT_READ,
             MAP_PRIVATE | MAP_FIXED, fd, offset) == MAP_FAILED) {
        return ZERO_FRAME;
    }
    first_free = 0;
    first_counted = end = 1 + count;
    for (uint32_t i = 0; i < count; i++) {
        add_to_index(1 + i, hashes[i]);
    }
    return 1;
}

size_t page_frames_of_pages(void)
{
    return in_use - only_in_checkpoints;
}

size_t page_frames_of_checkpoints(void)
{
    return only_in_checkpoints;
}

PageFrame page_frames_end(void)
{
    return end;
}
