/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Remembers which entries of which TLBs map each shared page, so that they can
 * follow when it moves to another frame.
 */
#ifndef EXEC_PAGE_READERS_H
#define EXEC_PAGE_READERS_H

#include "exec/cpu-common.h"
#include "hw/core/cpu.h"

void page_readers_init(size_t pages);

/* The TLB of this mode has got an entry for the shared page at @addr. */
void page_readers_add(ram_addr_t addr, int mmu_idx, vaddr page);

/* The page was at @old_host until now. */
void page_readers_follow(ram_addr_t addr, const void *old_host);

/* The caller must flush all TLBs. */
void page_readers_forget_all(void);

/* If the entry maps a page that has moved, points it to the new frame. */
void tlb_entry_follow(CPUTLBEntry *entry, const CPUTLBEntryFull *full);

/* The same for the entries of one TLB that may map @page. */
void tlb_entries_follow(CPUTLBEntry *table, const CPUTLBEntryFull *full,
                        size_t entries, vaddr page);

#endif
