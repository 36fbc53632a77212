/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Numbers pages of code by their content, and files their blocks under that
 * number.  A store to a page takes its number away, and leaves the blocks to
 * the other pages that have it.
 */

#include "qemu/osdep.h"
#include "qemu/timer.h"
#include "cpu.h"
#include "exec/exec-all.h"
#include "exec/page-watch.h"
#include "exec/shared-code.h"
#include "exec/tb-flush.h"
#include "exec/tlb-context.h"
#include "tcg/tcg.h"
#include "tb-internal.h"
#include "internal-common.h"
#include "internal-target.h"

/* 128 MiB.  Forgetting the copies only keeps later pages from matching. */
#define MAX_COPIES 32768

/*
 * Code that keeps changing would be translated anew each time.  It is filed
 * by its address, where a store costs only the blocks that it hits, until it
 * has been left alone for a while.
 */
#define MAX_REWRITES 16
#define QUIET_MS 20

static guint hash_page(gconstpointer page)
{
    const uint64_t *words = page;
    uint64_t hash = 0;

    for (size_t i = 0; i < TARGET_PAGE_SIZE / sizeof(*words); i++) {
        hash = rol64(hash + words[i], 23) * 0x9e3779b97f4a7c15;
    }
    return hash >> 32;
}

static gboolean pages_are_equal(gconstpointer a, gconstpointer b)
{
    return !memcmp(a, b, TARGET_PAGE_SIZE);
}

/* A number, never 0, that only pages with these bytes have. */
static uint32_t number_of(const void *page)
{
    static GHashTable *numbers;
    static uint32_t last;
    uint32_t number;

    if (!numbers) {
        numbers = g_hash_table_new_full(hash_page, pages_are_equal,
                                        g_free, NULL);
    }
    number = GPOINTER_TO_UINT(g_hash_table_lookup(numbers, page));
    if (number) {
        return number;
    }
    if (g_hash_table_size(numbers) == MAX_COPIES) {
        g_hash_table_remove_all(numbers);
    }
    number = ++last;
    assert(number);
    g_hash_table_insert(numbers, g_memdup2(page, TARGET_PAGE_SIZE),
                        GUINT_TO_POINTER(number));
    return number;
}

static uint32_t now_ms(void)
{
    return get_clock() / SCALE_MS;
}

static tb_page_addr_t shared_address(const WatchedPage *page)
{
    return SHARED_CODE_BASE +
           ((tb_page_addr_t)page->shared_number << TARGET_PAGE_BITS);
}

tb_page_addr_t shared_code_address(ram_addr_t addr, const void *host)
{
    WatchedPage *page = page_watch_at(addr);
    size_t offset = addr & ~TARGET_PAGE_MASK;

    if (!page->shared_number) {
        if (now_ms() - page->rewritten_ms >= QUIET_MS) {
            page->rewrites = 0;
        } else if (page->rewrites >= MAX_REWRITES) {
            return addr;
        }
        page->shared_number = number_of(host - offset);
        page_watch_protect(addr);
    }
    return shared_address(page) + offset;
}

static void forget_code(ram_addr_t addr, WatchedPage *page)
{
    if (tcg_tlb_contexts) {
        tlb_context_code_changed(shared_address(page));
    }
    tcg_flush_jmp_cache(first_cpu);
    page->shared_number = 0;
    page->rewrites++;
    page->rewritten_ms = now_ms();
    page_watch_unprotect_if_unused(addr);
    /* The running block may be chained to others of the old content. */
    qatomic_set(&first_cpu->neg.icount_decr.u16.high, -1);
}

static void store_to_code(CPUState *cpu, ram_addr_t addr, WatchedPage *page,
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

void shared_code_note_store(CPUState *cpu, ram_addr_t addr, uintptr_t retaddr)
{
    WatchedPage *page = page_watch_at(addr);

    if (page->shared_number) {
        store_to_code(cpu, addr, page, retaddr);
    } else if (page->has_blocks) {
        page->rewritten_ms = now_ms();
    }
}

void shared_code_note_dma(ram_addr_t start, ram_addr_t last)
{
    for (ram_addr_t addr = start & TARGET_PAGE_MASK; addr <= last;
         addr += TARGET_PAGE_SIZE) {
        WatchedPage *page = page_watch_at(addr);

        if (page->shared_number) {
            forget_code(addr, page);
        }
    }
}
