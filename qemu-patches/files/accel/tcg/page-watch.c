/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Watches the pages that TLB contexts depend on: page tables, and code that
 * is filed by its content.  They are write-protected just as pages with
 * blocks of their own are, so every store to one comes here first.
 */

#include "qemu/osdep.h"
#include "qemu/timer.h"
#include "cpu.h"
#include "exec/exec-all.h"
#include "exec/ram_addr.h"
#include "exec/tuned.h"
#include "tcg/tcg.h"
#include "tb-internal.h"
#include "internal-common.h"
#include "internal-target.h"

/* A table that is written this often and never read has become data. */
#define MOST_STORES_WITHOUT_WALK 32

/*
 * Code that keeps changing would be translated anew each time.  It is filed
 * by its address, where a store costs only the blocks that it hits, until it
 * has been left alone for a while.
 */
#define MOST_REWRITES 16
#define QUIET_MS 20

typedef struct Page {
    uint32_t shared_number; /* 0 unless it is filed by its content. */
    uint32_t rewritten_ms;
    uint8_t rewrites;
    uint8_t stores_without_walk;
    bool is_table;
    bool has_blocks;
} Page;

static Page *pages;
static size_t page_count;

static Page *page_at(ram_addr_t addr)
{
    size_t index = addr >> TARGET_PAGE_BITS;

    if (unlikely(index >= page_count)) {
        size_t count = MAX(index + 1, 2 * page_count);
        Page *more = g_new0(Page, count);

        if (pages) {
            memcpy(more, pages, page_count * sizeof(Page));
        }
        g_free(pages);
        pages = more;
        page_count = count;
    }
    return &pages[index];
}

static bool is_watched(const Page *page)
{
    return page->is_table || page->shared_number;
}

static void protect(ram_addr_t addr)
{
    cpu_physical_memory_test_and_clear_dirty(addr & TARGET_PAGE_MASK,
                                             TARGET_PAGE_SIZE,
                                             DIRTY_MEMORY_CODE);
}

static void unprotect_if_unused(ram_addr_t addr, const Page *page)
{
    if (!is_watched(page) && !page->has_blocks) {
        cpu_physical_memory_set_dirty_flag(addr, DIRTY_MEMORY_CODE);
    }
}

static uint32_t now_ms(void)
{
    return get_clock() / SCALE_MS;
}

static tb_page_addr_t shared_address(const Page *page)
{
    return SHARED_CODE_BASE +
           ((tb_page_addr_t)page->shared_number << TARGET_PAGE_BITS);
}

void page_watch_table(ram_addr_t table)
{
    Page *page = page_at(table);

    page->stores_without_walk = 0;
    if (!page->is_table) {
        page->is_table = true;
        protect(table);
    }
}

tb_page_addr_t page_watch_code(ram_addr_t addr, const void *host)
{
    Page *page = page_at(addr);
    size_t offset = addr & ~TARGET_PAGE_MASK;

    if (!page->shared_number) {
        if (now_ms() - page->rewritten_ms >= QUIET_MS) {
            page->rewrites = 0;
        } else if (page->rewrites >= MOST_REWRITES) {
            return addr;
        }
        page->shared_number = shared_code_number(host - offset);
        protect(addr);
    }
    return shared_address(page) + offset;
}

bool page_watch_set_has_blocks(ram_addr_t addr, bool has_blocks)
{
    Page *page;

    if (addr >= SHARED_CODE_BASE) {
        return true;
    }
    page = page_at(addr);
    page->has_blocks = has_blocks;
    return is_watched(page);
}

static void forget_table(ram_addr_t addr, Page *page)
{
    page->is_table = false;
    tlb_context_table_changed(addr & TARGET_PAGE_MASK);
    unprotect_if_unused(addr, page);
}

static void forget_code(ram_addr_t addr, Page *page)
{
    tlb_context_code_changed(shared_address(page));
    page->shared_number = 0;
    page->rewrites++;
    page->rewritten_ms = now_ms();
    unprotect_if_unused(addr, page);
    /* The running block may be chained to others of the old content. */
    qatomic_set(&first_cpu->neg.icount_decr.u16.high, -1);
}

static void store_to_table(ram_addr_t addr, unsigned size, Page *page)
{
    ram_addr_t entry = QEMU_ALIGN_DOWN(addr, sizeof(uint64_t));

    if (addr + size > entry + sizeof(uint64_t) ||
        ++page->stores_without_walk > MOST_STORES_WITHOUT_WALK) {
        forget_table(addr, page);
    } else if (ldq_le_p(qemu_map_ram_ptr(NULL, entry)) & PG_PRESENT_MASK) {
        tlb_context_entry_changed(entry);
    }
}

static void store_to_code(CPUState *cpu, ram_addr_t addr, Page *page,
                          uintptr_t retaddr)
{
    TranslationBlock *running = retaddr ? tcg_tb_lookup(retaddr) : NULL;
    tb_page_addr_t filed = shared_address(page);

    forget_code(addr, page);
    /* The store may change the block that makes it, so it must run alone. */
    if (running && (tb_cflags(running) & CF_COUNT_MASK) != 1 &&
        ((tb_page_addr0(running) & TARGET_PAGE_MASK) == filed ||
         tb_page_addr1(running) == filed)) {
        cpu_restore_state_from_tb(cpu, running, retaddr);
        cpu->cflags_next_tb = 1 | CF_NOIRQ | curr_cflags(cpu);
        cpu_loop_exit_noexc(cpu);
    }
}

bool page_watch_store(CPUState *cpu, ram_addr_t addr, unsigned size,
                      uintptr_t retaddr)
{
    Page *page = page_at(addr);

    if (page->is_table) {
        store_to_table(addr, size, page);
    }
    if (page->shared_number) {
        store_to_code(cpu, addr, page, retaddr);
    } else if (page->has_blocks) {
        page->rewritten_ms = now_ms();
    }
    return is_watched(page) && !page->has_blocks;
}

void page_watch_dma(ram_addr_t start, ram_addr_t last)
{
    for (ram_addr_t addr = start & TARGET_PAGE_MASK; addr <= last;
         addr += TARGET_PAGE_SIZE) {
        Page *page = page_at(addr);

        if (page->is_table) {
            forget_table(addr, page);
        }
        if (page->shared_number) {
            forget_code(addr, page);
        }
    }
}
