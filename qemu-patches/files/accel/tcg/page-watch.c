/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The state of each page of RAM.  page-watch.h describes it. */

#include "qemu/osdep.h"
#include "qemu/units.h"
#include "cpu.h"
#include "exec/page-frames.h"
#include "exec/page-watch.h"
#include "exec/ram_addr.h"
#include "hw/boards.h"

/* QEMU also counts ROMs and devices' memory as RAM. */
#define OTHER_RAM_BYTES (1 * GiB)

static WatchedPage *pages;
static size_t page_count;

WatchedPage *page_watch_at(ram_addr_t addr)
{
    size_t index = addr >> TARGET_PAGE_BITS;

    if (unlikely(index >= page_count)) {
        assert(!pages);
        page_count = (current_machine->ram_size + OTHER_RAM_BYTES) >>
                     TARGET_PAGE_BITS;
        pages = sparse_array_new(page_count * sizeof(*pages));
    }
    return &pages[index];
}

void page_watch_protect(ram_addr_t addr)
{
    cpu_physical_memory_test_and_clear_dirty(addr & TARGET_PAGE_MASK,
                                             TARGET_PAGE_SIZE,
                                             DIRTY_MEMORY_CODE);
}

void page_watch_unprotect_if_unused(ram_addr_t addr)
{
    const WatchedPage *page = page_watch_at(addr);

    if (!page_is_watched(page) && !page->has_blocks) {
        cpu_physical_memory_set_dirty_flag(addr, DIRTY_MEMORY_CODE);
    }
}

bool page_watch_set_has_blocks(ram_addr_t addr, bool has_blocks)
{
    WatchedPage *page = page_watch_at(addr);

    page->has_blocks = has_blocks;
    return page_is_watched(page);
}

bool page_watch_is_sole_guard(ram_addr_t addr)
{
    const WatchedPage *page = page_watch_at(addr);

    return page_is_watched(page) && !page->has_blocks;
}
