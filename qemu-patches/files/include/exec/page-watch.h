/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Watches pages of RAM for stores.  They are write-protected just as pages
 * with blocks of their own are, so every store to one takes the slow path.
 */
#ifndef EXEC_PAGE_WATCH_H
#define EXEC_PAGE_WATCH_H

#include "exec/cpu-common.h"

typedef struct WatchedPage {
    /* For shared-code.c. */
    uint32_t shared_number; /* 0 unless the page is filed by its content. */
    uint32_t rewritten_ms;
    uint8_t rewrites;
    /* For tlb-context.c. */
    uint8_t stores_without_walk;
    bool is_table;
    /* Whether QEMU protects it too, for blocks filed under its address. */
    bool has_blocks;
} WatchedPage;

static inline bool page_is_watched(const WatchedPage *page)
{
    return page->is_table || page->shared_number;
}

WatchedPage *page_watch_at(ram_addr_t addr);

void page_watch_protect(ram_addr_t addr);
void page_watch_unprotect_if_unused(ram_addr_t addr);

/* Returns whether the page is watched, and so stays write-protected. */
bool page_watch_set_has_blocks(ram_addr_t addr, bool has_blocks);

/* Whether the page is write-protected only because it is watched. */
bool page_watch_is_sole_guard(ram_addr_t addr);

#endif
