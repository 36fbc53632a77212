/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Numbers pages of code by their content.  Guests run the same kernel and
 * programs from pages of their own, and blocks are position-independent, so
 * one translation serves them all.
 */

#include "qemu/osdep.h"
#include "cpu.h"
#include "exec/tuned.h"

/* 128 MiB.  Forgetting the copies only keeps later pages from matching. */
#define MOST_COPIES 32768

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

uint32_t shared_code_number(const void *page)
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
    if (g_hash_table_size(numbers) == MOST_COPIES) {
        g_hash_table_remove_all(numbers);
    }
    number = ++last;
    assert(number);
    g_hash_table_insert(numbers, g_memdup2(page, TARGET_PAGE_SIZE),
                        GUINT_TO_POINTER(number));
    return number;
}
