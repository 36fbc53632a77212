/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The file of pages, which page-spill.h describes. */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "exec/page-frames.h"
#include "exec/page-spill.h"

static int fd = -1;
static uint32_t end;
static GArray *free_slots;

static off_t offset_of(uint32_t slot)
{
    return (off_t)slot << PAGE_FRAME_BITS;
}

bool page_spill_write(const void *page, uint32_t *slot)
{
    if (!free_slots) {
        free_slots = g_array_new(false, false, sizeof(*slot));
        fd = open(g_get_tmp_dir(), O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    }
    *slot = free_slots->len
            ? g_array_index(free_slots, uint32_t, free_slots->len - 1) : end;
    if (*slot >= MAX_PAGE_FRAMES ||
        pwrite(fd, page, PAGE_FRAME_SIZE, offset_of(*slot)) !=
        PAGE_FRAME_SIZE) {
        return false;
    }
    if (*slot == end) {
        end++;
    } else {
        g_array_set_size(free_slots, free_slots->len - 1);
    }
    return true;
}

void page_spill_read(uint32_t slot, void *page)
{
    if (pread(fd, page, PAGE_FRAME_SIZE, offset_of(slot)) != PAGE_FRAME_SIZE) {
        error_report("cannot read a checkpoint's page: %s", strerror(errno));
        exit(EXIT_FAILURE);
    }
}

void page_spill_free(uint32_t slot)
{
    g_array_append_val(free_slots, slot);
}

size_t page_spill_count(void)
{
    return free_slots ? end - free_slots->len : 0;
}
