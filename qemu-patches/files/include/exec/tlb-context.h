/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A TLB for each root of the page tables.  See tlb-context.c. */
#ifndef EXEC_TLB_CONTEXT_H
#define EXEC_TLB_CONTEXT_H

#include "exec/translation-block.h"

#define CODE_TLB_SETS 1024
#define CODE_TLB_WAYS 2

/*
 * Takes a page of virtual addresses to those that blocks are filed under.
 * Each context keeps such entries right, and jump-cache.c fills them.
 */
typedef struct CodeTLBEntry {
    vaddr tag; /* The page, and in its low bits the privilege level. */
    uint64_t addend;
} CodeTLBEntry;

typedef struct Context TLBContext;

/* The MMU modes whose TLBs belong to a context. */
extern const uint16_t tlb_context_modes;

void tlb_context_init(CPUState *cpu);
void tlb_context_switch(CPUState *cpu, hwaddr root);
void tlb_context_flush_all(CPUState *cpu);
void tlb_context_note_eviction(int mmu_idx);

/* A walk for @addr has read the table at @table.  Level 1 maps pages. */
void tlb_context_note_walk(ram_addr_t table, int level, vaddr addr);

/* Before a store by the CPU, and after one by a device. */
void tlb_context_note_store(ram_addr_t addr, unsigned size);
void tlb_context_note_dma(ram_addr_t start, ram_addr_t last);

void tlb_context_code_changed(tb_page_addr_t filed);
void tlb_context_protect(uintptr_t host, size_t length);

/* The current context, or NULL if that mode's TLB is in none. */
TLBContext *tlb_context_of(int mmu_idx);

/*
 * A page of RAM has moved from one frame to another.  The first is for one
 * context that maps it at @page, and the second for all.
 */
void tlb_context_follow(TLBContext *context, vaddr page);
void tlb_context_page_moved(uintptr_t old_host);

#endif
