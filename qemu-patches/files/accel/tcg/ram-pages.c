/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The table of RAM's pages, which ram-pages.h describes. */

#include "qemu/osdep.h"
#include "qemu/units.h"
#include "cpu.h"
#include "exec/cputlb.h"
#include "exec/exec-all.h"
#include "exec/page-readers.h"
#include "exec/page-spill.h"
#include "exec/ram-pages.h"
#include "exec/ram_addr.h"

/*
 * Pages are shared again when their frames have grown by this part, and by
 * this many.  So the work is bounded for each frame that is added.
 */
#define GROWTH_DIVISOR 16
#define GROWTH_FRAMES (32 * MiB / PAGE_FRAME_SIZE)

/* Busy pages are shared too one time in so many, in case they now rest. */
#define BUSY_PERIOD 8

/* Address space for frames, beyond twice the size of RAM. */
#define SPARE_FRAMES (64 * GiB / PAGE_FRAME_SIZE)

/* An entry of a checkpoint's log, or of a saved table. */
typedef struct PageContent {
    uint32_t page;
    PageFrame frame;
} PageContent;

/* In a log, this and a slot of page-spill.h may stand for a frame. */
#define SPILLED (1u << 31)

struct RamPages ram_pages;

static GArray *private_pages;
static size_t frames_for_sharing = GROWTH_FRAMES;

/* The pages in the last of these logs are RAM_PAGE_LOGGED. */
static GPtrArray *logs;

void ram_pages_init(RAMBlock *block)
{
    size_t count = block->used_length >> PAGE_FRAME_BITS;

    QEMU_BUILD_BUG_ON(PAGE_FRAME_SIZE != TARGET_PAGE_SIZE);
    page_frames_init(2 * count + SPARE_FRAMES);
    page_readers_init(count);
    private_pages = g_array_new(false, false, sizeof(uint32_t));
    logs = g_ptr_array_new_with_free_func((GDestroyNotify)g_array_unref);
    ram_pages = (struct RamPages){
        .start = block->offset,
        .size = block->used_length,
        .table = sparse_array_new(count * sizeof(*ram_pages.table)),
        .unshared = tcg_shared_pages ? NULL : block->host,
    };
}

static ram_addr_t address_of(uint32_t page)
{
    return ram_pages.start + ((ram_addr_t)page << PAGE_FRAME_BITS);
}

static PageFrame frame_of(uint32_t page)
{
    return ram_pages.table[page] % MAX_PAGE_FRAMES;
}

static bool is_private(uint32_t page)
{
    return ram_pages.table[page] & RAM_PAGE_PRIVATE;
}

static void set_entry(uint32_t page, uint32_t entry)
{
    ram_pages.table[page] &= RAM_PAGE_LOGGED | RAM_PAGE_WAS_PRIVATE;
    ram_pages.table[page] |= entry;
}

static GArray *log_at(unsigned place)
{
    return g_ptr_array_index(logs, place);
}

static PageContent *log_entry(GArray *log, size_t i)
{
    return &g_array_index(log, PageContent, i);
}

/* Before a shared page changes. */
static void log_content(uint32_t page)
{
    PageContent old = { page, frame_of(page) };

    if (logs->len && !(ram_pages.table[page] & RAM_PAGE_LOGGED)) {
        page_frame_hold(old.frame, BY_CHECKPOINT);
        g_array_append_val(log_at(logs->len - 1), old);
        ram_pages.table[page] |= RAM_PAGE_LOGGED;
    }
}

static void make_private(uint32_t page)
{
    PageFrame shared = frame_of(page);
    PageFrame frame = ZERO_FRAME;

    log_content(page);
    if (ram_pages.unshared) {
        page_frame_release(shared, BY_PAGE);
    } else {
        frame = page_frame_make_private(shared);
    }
    set_entry(page, RAM_PAGE_PRIVATE | frame);
    g_array_append_val(private_pages, page);
    if (!ram_pages.unshared && frame != shared) {
        page_readers_follow(address_of(page), page_frame_host(shared));
    }
    if (page_frames_of_pages() > frames_for_sharing && current_cpu &&
        !ram_pages.unshared) {
        ram_pages.wants_sharing = true;
        qatomic_set(&current_cpu->neg.icount_decr.u16.high, -1);
    }
}

void *ram_page_host_for_store(ram_addr_t addr)
{
    if (ram_page_is_shared(addr)) {
        make_private(ram_page_index(addr));
    }
    return ram_page_host(addr);
}

/* For when pages have moved, and all but @still_private of the list are shared. */
static void start_afresh(size_t still_private)
{
    size_t room = page_frames_end() / GROWTH_DIVISOR + GROWTH_FRAMES;
    CPUState *cpu;

    g_array_set_size(private_pages, still_private);
    /* The store never gives memory back, so there is no point in less. */
    frames_for_sharing = MAX(frames_for_sharing, page_frames_of_pages() + room);
    ram_pages.wants_sharing = false;
    page_readers_forget_all();
    CPU_FOREACH(cpu) {
        tlb_flush(cpu);
    }
}

/* Shares the private pages, but none that has one of the flags @spared. */
static void share(uint32_t spared)
{
    size_t still_private = 0;

    for (size_t i = 0; i < private_pages->len; i++) {
        uint32_t page = g_array_index(private_pages, uint32_t, i);
        PageFrame frame = frame_of(page);

        if (ram_pages.table[page] & spared) {
            g_array_index(private_pages, uint32_t, still_private++) = page;
            continue;
        }
        if (ram_pages.unshared) {
            frame = page_frame_new(ram_page_host(address_of(page)));
        }
        set_entry(page, RAM_PAGE_WAS_PRIVATE | page_frame_file(frame));
    }
    start_afresh(still_private);
}

static void share_all(void)
{
    share(0);
}

void ram_pages_share_idle(void)
{
    static unsigned count;

    share(++count % BUSY_PERIOD ? RAM_PAGE_WAS_PRIVATE : 0);
}

/* Drops what was translated from the page, or read from it as a page table. */
static void note_new_content(uint32_t page)
{
    ram_addr_t addr = address_of(page);

    if (!cpu_physical_memory_get_dirty_flag(addr, DIRTY_MEMORY_CODE)) {
        tb_invalidate_phys_range(addr, addr + PAGE_FRAME_SIZE - 1);
    }
}

/* Makes the page share @frame.  The caller sees to the log and the TLBs. */
static void assign(uint32_t page, PageFrame frame)
{
    if (!is_private(page) && frame_of(page) == frame) {
        return;
    }
    page_frame_hold(frame, BY_PAGE);
    if (!is_private(page)) {
        page_frame_release(frame_of(page), BY_PAGE);
    } else if (!ram_pages.unshared) {
        page_frame_free(frame_of(page));
    }
    set_entry(page, frame);
    if (ram_pages.unshared) {
        memcpy(ram_page_host(address_of(page)), page_frame_host(frame),
               PAGE_FRAME_SIZE);
    }
    note_new_content(page);
}

/* A private page stays where it is, since nobody knows which TLBs have it. */
static void fill(uint32_t page, PageFrame frame)
{
    void *host = ram_page_host(address_of(page));

    if (is_private(page)) {
        memcpy(host, page_frame_host(frame), PAGE_FRAME_SIZE);
        note_new_content(page);
    } else if (frame_of(page) != frame) {
        log_content(page);
        assign(page, frame);
        page_readers_follow(address_of(page), host);
    }
}

void ram_pages_copy(ram_addr_t to, ram_addr_t from, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        uint32_t source = ram_page_index(from) + i;

        if (is_private(source)) {
            share_all();
        }
        fill(ram_page_index(to) + i, frame_of(source));
    }
}

void ram_pages_clear(ram_addr_t to, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        fill(ram_page_index(to) + i, ZERO_FRAME);
    }
}

static void mark_logged(unsigned place, bool is_logged)
{
    GArray *log = place < logs->len ? log_at(place) : NULL;

    for (size_t i = 0; log && i < log->len; i++) {
        uint32_t *entry = &ram_pages.table[log_entry(log, i)->page];

        *entry = is_logged ? *entry | RAM_PAGE_LOGGED
                           : *entry & ~RAM_PAGE_LOGGED;
    }
}

static void spill(GArray *log)
{
    for (size_t i = 0; i < log->len; i++) {
        PageFrame *frame = &log_entry(log, i)->frame;
        uint32_t slot;

        if (!(*frame & SPILLED) &&
            page_frame_is_only_in_one_checkpoint(*frame) &&
            page_spill_write(page_frame_host(*frame), &slot)) {
            page_frame_release(*frame, BY_CHECKPOINT);
            *frame = SPILLED | slot;
        }
    }
}

static void restore(const PageContent *old)
{
    uint64_t bytes[PAGE_FRAME_SIZE / sizeof(uint64_t)];
    PageFrame frame;

    if (!(old->frame & SPILLED)) {
        assign(old->page, old->frame);
        return;
    }
    page_spill_read(old->frame & ~SPILLED, bytes);
    frame = page_frame_file(page_frame_new(bytes));
    assign(old->page, frame);
    page_frame_release(frame, BY_PAGE);
}

static void discard(const PageContent *old)
{
    if (old->frame & SPILLED) {
        page_spill_free(old->frame & ~SPILLED);
    } else {
        page_frame_release(old->frame, BY_CHECKPOINT);
    }
}

void ram_pages_add_checkpoint(void)
{
    share_all();
    if (logs->len) {
        spill(log_at(logs->len - 1));
    }
    mark_logged(logs->len - 1, false);
    g_ptr_array_add(logs, g_array_new(false, false, sizeof(PageContent)));
}

/* The one before it takes the entries for the pages that it has none for. */
void ram_pages_forget_checkpoint(unsigned place)
{
    GArray *log = log_at(place);

    mark_logged(logs->len - 1, false);
    mark_logged(place - 1, true);
    for (size_t i = 0; i < log->len; i++) {
        PageContent *old = log_entry(log, i);

        if (place && !(ram_pages.table[old->page] & RAM_PAGE_LOGGED)) {
            g_array_append_val(log_at(place - 1), *old);
        } else {
            discard(old);
        }
    }
    mark_logged(place - 1, false);
    g_ptr_array_remove_index(logs, place);
    mark_logged(logs->len - 1, true);
}

/*
 * Every private page is in the last log.  A page gets what the first log that
 * has it says.
 */
void ram_pages_rewind(unsigned place)
{
    mark_logged(logs->len - 1, false);
    for (unsigned later = place; later < logs->len; later++) {
        for (size_t i = 0; i < log_at(later)->len; i++) {
            const PageContent *old = log_entry(log_at(later), i);

            if (!(ram_pages.table[old->page] & RAM_PAGE_LOGGED)) {
                restore(old);
                ram_pages.table[old->page] |= RAM_PAGE_LOGGED;
            }
            discard(old);
        }
    }
    while (logs->len > place) {
        mark_logged(logs->len - 1, false);
        g_ptr_array_remove_index(logs, logs->len - 1);
    }
    start_afresh(0);
    g_ptr_array_add(logs, g_array_new(false, false, sizeof(PageContent)));
}

size_t ram_pages_checkpoint_bytes(void)
{
    size_t pages = page_frames_of_checkpoints() + page_spill_count();
    size_t bytes = pages * PAGE_FRAME_SIZE;

    for (unsigned place = 0; place < logs->len; place++) {
        bytes += log_at(place)->len * sizeof(PageContent);
    }
    return bytes;
}

/*
 * A file has this, then a PageContent for each page that is not all zeros, the
 * frames' hashes, and from the start of a page the frames.  They are numbered
 * from 0.
 */
typedef struct SavedCounts {
    uint32_t pages, frames;
} SavedCounts;

static uint32_t page_count(void)
{
    return ram_pages.size >> PAGE_FRAME_BITS;
}

static bool seek_to_next_page(FILE *file)
{
    return !fseeko(file, ROUND_UP(ftello(file), PAGE_FRAME_SIZE), SEEK_SET);
}

bool ram_pages_save(FILE *file)
{
    g_autoptr(GArray) frames = g_array_new(false, false, sizeof(PageFrame));
    g_autofree uint32_t *numbers = NULL; /* In the file, plus 1. */
    SavedCounts counts = { };

    share_all();
    numbers = g_new0(uint32_t, page_frames_end());
    for (uint32_t page = 0; page < page_count(); page++) {
        PageFrame frame = frame_of(page);

        counts.pages += frame != ZERO_FRAME;
        if (frame != ZERO_FRAME && !numbers[frame]) {
            g_array_append_val(frames, frame);
            numbers[frame] = ++counts.frames;
        }
    }
    fwrite(&counts, sizeof(counts), 1, file);
    for (uint32_t page = 0; page < page_count(); page++) {
        if (frame_of(page) != ZERO_FRAME) {
            PageContent content = { page, numbers[frame_of(page)] - 1 };

            fwrite_unlocked(&content, sizeof(content), 1, file);
        }
    }
    for (size_t i = 0; i < frames->len; i++) {
        uint32_t hash = page_frame_hash(g_array_index(frames, PageFrame, i));

        fwrite_unlocked(&hash, sizeof(hash), 1, file);
    }
    if (!seek_to_next_page(file)) {
        return false;
    }
    for (size_t i = 0; i < frames->len && !ferror(file); i++) {
        fwrite(page_frame_host(g_array_index(frames, PageFrame, i)),
               PAGE_FRAME_SIZE, 1, file);
    }
    return !fflush(file) && !ferror(file);
}

/* The caller has checked that the file is as it was saved. */
bool ram_pages_load(FILE *file)
{
    g_autofree uint32_t *hashes = NULL;
    SavedCounts counts;
    PageFrame first;
    off_t table_at;

    assert(!logs->len);
    if (fread(&counts, sizeof(counts), 1, file) != 1) {
        return false;
    }
    table_at = ftello(file);
    hashes = g_new(uint32_t, counts.frames);
    if (fseeko(file, counts.pages * sizeof(PageContent), SEEK_CUR) ||
        fread(hashes, sizeof(*hashes), counts.frames, file) != counts.frames ||
        !seek_to_next_page(file)) {
        return false;
    }

    for (uint32_t page = 0; page < page_count(); page++) {
        assign(page, ZERO_FRAME);
    }
    first = page_frames_map(fileno(file), ftello(file), hashes, counts.frames);
    if (first == ZERO_FRAME || fseeko(file, table_at, SEEK_SET)) {
        return false;
    }
    for (uint32_t i = 0; i < counts.pages; i++) {
        PageContent content;

        if (fread_unlocked(&content, sizeof(content), 1, file) != 1) {
            return false;
        }
        assign(content.page, first + content.frame);
    }
    start_afresh(0);
    return true;
}
