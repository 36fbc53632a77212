/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Keeps what seldom runs out of the way of what does.  Blocks' descriptors,
 * slow paths and exits go in the cold part of the code buffer.  So in the hot
 * part each block directly follows the one that ran before it, and a kernel's
 * paths take far fewer of the host's cache lines.
 */

#include "qemu/osdep.h"
#include "qemu/cacheinfo.h"
#include "qemu/units.h"
#include "exec/code-layout.h"

/* More than any block takes, in either part. */
#define HEADROOM (1 * MiB)

/* The cold part comes first, and so is never past the high-water mark. */
static void *cold_end;

/* In the order of their code. */
static GPtrArray *blocks;

TranslationBlock *code_layout_new_block(TCGContext *s)
{
    TranslationBlock *tb;

    /* At first, and after a flush. */
    if (s->code_gen_ptr == s->code_gen_buffer) {
        cold_end = s->code_gen_buffer + s->code_gen_buffer_size / 8 * 5;
        s->cold_ptr = s->code_gen_buffer;
        s->code_gen_ptr = cold_end;
        blocks = blocks ?: g_ptr_array_new();
        g_ptr_array_set_size(blocks, 0);
    }
    if (s->cold_ptr + HEADROOM > cold_end ||
        s->code_gen_ptr + HEADROOM > s->code_gen_highwater) {
        return NULL;
    }
    tb = QEMU_ALIGN_PTR_UP(s->cold_ptr, qemu_icache_linesize);
    s->cold_ptr = QEMU_ALIGN_PTR_UP((void *)(tb + 1), qemu_icache_linesize);
    return tb;
}

void code_layout_add_block(TranslationBlock *tb)
{
    g_ptr_array_add(blocks, tb);
}

/* It is a return address, and so may be at the very end of its block. */
static int compare_with_code(const void *host_pc, const void *element)
{
    const TranslationBlock *tb = *(TranslationBlock *const *)element;

    return host_pc <= tb->tc.ptr ? -1 : host_pc > tb->tc.ptr + tb->tc.size;
}

TranslationBlock *code_layout_find_block(uintptr_t host_pc)
{
    TranslationBlock **found = bsearch((void *)host_pc, blocks->pdata,
                                       blocks->len, sizeof(*found),
                                       compare_with_code);

    return found ? *found : NULL;
}
