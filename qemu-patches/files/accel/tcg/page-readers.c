/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The readers of shared pages.  One may have lost its entry since, which does
 * no harm.  A page with too many is looked for in all TLBs.
 */

#include "qemu/osdep.h"
#include "cpu.h"
#include "exec/page-readers.h"
#include "exec/ram-pages.h"
#include "exec/tlb-context.h"

#define MAX_READERS 6
#define ANY_PAGE ((vaddr)-1)

typedef struct Reader {
    vaddr page;
    TLBContext *context; /* NULL for the TLBs that are in no context. */
    uint32_t index;      /* Of the page of RAM. */
    uint32_t next;
} Reader;

/* Number 0 is none. */
static GArray *readers;
static uint32_t *first_readers;
static uint32_t first_free;

void page_readers_init(size_t pages)
{
    first_readers = sparse_array_new(pages * sizeof(*first_readers));
    readers = g_array_new(false, true, sizeof(Reader));
    g_array_set_size(readers, 1);
}

static Reader *reader_at(uint32_t number)
{
    return &g_array_index(readers, Reader, number);
}

void page_readers_add(ram_addr_t addr, int mmu_idx, vaddr page)
{
    uint32_t index = ram_page_index(addr);
    Reader new = { page, tlb_context_of(mmu_idx), index, first_readers[index] };
    int count = 0;

    for (uint32_t at = new.next; at; at = reader_at(at)->next, count++) {
        const Reader *old = reader_at(at);

        if (old->page == ANY_PAGE ||
            (old->page == page && old->context == new.context)) {
            return;
        }
    }
    if (count == MAX_READERS) {
        reader_at(new.next)->page = ANY_PAGE;
    } else if (first_free) {
        first_readers[index] = first_free;
        first_free = reader_at(first_free)->next;
        *reader_at(first_readers[index]) = new;
    } else {
        first_readers[index] = readers->len;
        g_array_append_val(readers, new);
    }
}

void tlb_entry_follow(CPUTLBEntry *entry, const CPUTLBEntryFull *full)
{
    /* What is not allowed is all ones. */
    vaddr addr = entry->addr_read & entry->addr_write & entry->addr_code;
    vaddr page = addr & TARGET_PAGE_MASK;

    if (!(addr & (TLB_INVALID_MASK | TLB_MMIO)) &&
        ram_pages_has(page + full->xlat_section)) {
        entry->addend = (uintptr_t)ram_page_host(page + full->xlat_section) -
                        page;
    }
}

void tlb_entries_follow(CPUTLBEntry *table, const CPUTLBEntryFull *full,
                        size_t entries, vaddr page)
{
    bool is_indexed = page != ANY_PAGE && entries != CPU_VTLB_SIZE;
    size_t first = is_indexed ? (page >> TARGET_PAGE_BITS) & (entries - 1) : 0;

    for (size_t i = first; i < (is_indexed ? first + 1 : entries); i++) {
        vaddr addr = table[i].addr_read & table[i].addr_code;

        if (page == ANY_PAGE || (addr & TARGET_PAGE_MASK) == page) {
            tlb_entry_follow(&table[i], &full[i]);
        }
    }
}

static void follow_outside_contexts(vaddr page)
{
    CPUState *cpu;

    CPU_FOREACH(cpu) {
        CPUTLB *tlb = &cpu->neg.tlb;
        unsigned used = tlb->c.dirty &
                        ~(tcg_tlb_contexts ? tlb_context_modes : 0);

        for (; used; used &= used - 1) {
            CPUTLBDescFast *fast = &tlb->f[ctz32(used)];
            CPUTLBDesc *desc = &tlb->d[ctz32(used)];

            tlb_entries_follow(fast->table, desc->fulltlb,
                               (fast->mask >> CPU_TLB_ENTRY_BITS) + 1, page);
            tlb_entries_follow(desc->vtable, desc->vfulltlb, CPU_VTLB_SIZE,
                               page);
        }
    }
}

void page_readers_follow(ram_addr_t addr, const void *old_host)
{
    uint32_t *first = &first_readers[ram_page_index(addr)];
    uint32_t at = *first;

    for (; at; at = reader_at(at)->next) {
        const Reader *reader = reader_at(at);

        if (reader->page == ANY_PAGE) {
            follow_outside_contexts(ANY_PAGE);
            if (tcg_tlb_contexts) {
                tlb_context_page_moved((uintptr_t)old_host);
            }
            break;
        } else if (reader->context) {
            tlb_context_follow(reader->context, reader->page);
        } else {
            follow_outside_contexts(reader->page);
        }
    }
    /* A private page moves no more. */
    while (*first && !ram_page_is_shared(addr)) {
        at = *first;
        *first = reader_at(at)->next;
        reader_at(at)->next = first_free;
        first_free = at;
    }
}

void page_readers_forget_all(void)
{
    for (uint32_t at = 1; at < readers->len; at++) {
        first_readers[reader_at(at)->index] = 0;
    }
    g_array_set_size(readers, 1);
    first_free = 0;
}
