/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * -accel tcg,tuned=on: shortcuts for one CPU that runs many PV guests.
 *
 * None of them changes what the machine computes or how many instructions
 * that takes.  They take no locks, so they are off with more than one CPU.
 *
 *   tlb-context.c  a TLB for each page-table root, kept across CR3 writes
 *   page-watch.c   tells those TLBs of writes to page tables and to code
 *   shared-code.c  pages of equal content share their translations
 *   jump-cache.c   finds the next block without going back to the main loop
 *   code-layout.c  packs the translated code that runs
 */
#ifndef EXEC_TUNED_H
#define EXEC_TUNED_H

#include "exec/cpu-common.h"
#include "exec/translation-block.h"

extern bool tcg_tuned;

/* Whether the backend starts such a block with its own, shorter, count. */
static inline bool backend_counts(uint32_t cflags)
{
    return tcg_tuned && (cflags & (CF_USE_ICOUNT | CF_NOIRQ)) == CF_USE_ICOUNT;
}

/* tlb-context.c */

#define CODE_TLB_SETS 1024
#define CODE_TLB_WAYS 2

/* Takes a page of virtual addresses to those that blocks are filed under. */
typedef struct CodeTLBEntry {
    vaddr tag; /* The page, and in its low bits the privilege level. */
    uint64_t addend;
} CodeTLBEntry;

/* The MMU modes whose TLBs belong to a context. */
extern const uint16_t tlb_context_modes;

void tlb_context_init(CPUState *cpu);
void tlb_context_switch(CPUState *cpu, hwaddr root);
void tlb_context_flush_all(CPUState *cpu);
void tlb_context_note_eviction(int mmu_idx);

/* A walk for @addr has read the table at @table.  Level 1 maps pages. */
void tlb_context_note_walk(ram_addr_t table, int level, vaddr addr);

void tlb_context_entry_changed(ram_addr_t entry);
void tlb_context_table_changed(ram_addr_t table);
void tlb_context_code_changed(tb_page_addr_t filed);
void tlb_context_protect(uintptr_t host, size_t length);

/* page-watch.c */

void page_watch_table(ram_addr_t table);

/* The address that this code's blocks are filed under. */
tb_page_addr_t page_watch_code(ram_addr_t addr, const void *host);

/*
 * Notes whether blocks are filed under the page's own address.  Returns
 * whether it is watched in any case, and so stays write-protected.
 */
bool page_watch_set_has_blocks(ram_addr_t addr, bool has_blocks);

/* Before a store.  Returns whether there is nothing more to do about it. */
bool page_watch_store(CPUState *cpu, ram_addr_t addr, unsigned size,
                      uintptr_t retaddr);
void page_watch_dma(ram_addr_t start, ram_addr_t last);

/* shared-code.c */

/* Above all RAM. */
#define SHARED_CODE_BASE (1ULL << 44)

/* A number, never 0, that only pages with these bytes have. */
uint32_t shared_code_number(const void *page);

/* jump-cache.c */

TranslationBlock *jump_cache_find(CPUState *cpu, vaddr pc, uint32_t flags);
void jump_cache_add(TranslationBlock *tb);
void jump_cache_remove(const TranslationBlock *tb);
void jump_cache_clear(void);
uint32_t jump_cache_new_site(void);

/* code-layout.c */

struct TCGContext;

/* NULL if the buffer is full. */
TranslationBlock *code_layout_new_block(struct TCGContext *s);
void code_layout_add_block(TranslationBlock *tb);
TranslationBlock *code_layout_find_block(uintptr_t host_pc);

#endif
