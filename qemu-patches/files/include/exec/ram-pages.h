/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A table that gives each page of the machine's RAM its frame.  A page is
 * either private or shared.  A shared one is write-protected, and its first
 * store makes it private.  Private pages are shared again all at once: for a
 * checkpoint, and whenever they have grown by some part of all memory.
 *
 * It takes no locks, so all CPUs must run in one thread.  With the shortcut
 * shared-pages off, the bytes of RAM are where QEMU keeps them, and the frames
 * are only copies for checkpoints.
 */
#ifndef EXEC_RAM_PAGES_H
#define EXEC_RAM_PAGES_H

#include "exec/cpu-common.h"
#include "exec/page-frames.h"

/* Above the frame's number in an entry of the table. */
#define RAM_PAGE_PRIVATE (1u << 31)
#define RAM_PAGE_LOGGED (1u << 30)
#define RAM_PAGE_WAS_PRIVATE (1u << 29)

extern struct RamPages {
    ram_addr_t start, size; /* The size is 0 until ram_pages_init(). */
    uint32_t *table;
    uint8_t *unshared;      /* QEMU's own memory, if the shortcut is off. */
    bool wants_sharing;     /* The CPU is to call ram_pages_share_idle(). */
} ram_pages;

static inline bool ram_pages_has(ram_addr_t addr)
{
    return addr - ram_pages.start < ram_pages.size;
}

/* From here on, an address must be one that ram_pages_has(). */
static inline uint32_t ram_page_index(ram_addr_t addr)
{
    return (addr - ram_pages.start) >> PAGE_FRAME_BITS;
}

static inline bool ram_page_is_shared(ram_addr_t addr)
{
    return !(ram_pages.table[ram_page_index(addr)] & RAM_PAGE_PRIVATE);
}

/* Where that byte is now, to be read. */
static inline void *ram_page_host(ram_addr_t addr)
{
    PageFrame frame = ram_pages.table[ram_page_index(addr)] % MAX_PAGE_FRAMES;

    return unlikely(ram_pages.unshared)
           ? ram_pages.unshared + (addr - ram_pages.start)
           : page_frame_host(frame) + addr % PAGE_FRAME_SIZE;
}

/* Where it is to be written.  That may have moved the page. */
void *ram_page_host_for_store(ram_addr_t addr);

/* Nothing may have been written to @block yet. */
void ram_pages_init(RAMBlock *block);

/*
 * Only between two instructions.  It mostly leaves out the pages that have been
 * shared once and written again, since they would soon be copied once more.
 */
void ram_pages_share_idle(void);

/* These take whole pages, and cost next to nothing if those are shared. */
void ram_pages_copy(ram_addr_t to, ram_addr_t from, size_t count);
void ram_pages_clear(ram_addr_t to, size_t count);

/*
 * Each checkpoint has a log of what the pages held that have changed between
 * it and the next.  Checkpoints go by their place, from 0 for the oldest.
 */
void ram_pages_add_checkpoint(void);
void ram_pages_forget_checkpoint(unsigned place);

/* That one stays, and the later ones go. */
void ram_pages_rewind(unsigned place);

/* In memory and in the file of page-spill.h together. */
size_t ram_pages_checkpoint_bytes(void);

/*
 * Both start at the file's position, and return false with errno set.  Loading
 * maps the file.  It works once, and only with no checkpoint.
 */
bool ram_pages_save(FILE *file);
bool ram_pages_load(FILE *file);

#endif
