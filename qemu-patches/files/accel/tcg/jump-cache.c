/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Finds blocks by the address that they are filed under, which the current
 * context's code TLB gives.  So one cache serves all address spaces, and no
 * change of a mapping touches it.  It has only blocks that lie within a page
 * and have the usual compile flags.
 */

#include "qemu/osdep.h"
#include "cpu.h"
#include "exec/exec-all.h"
#include "exec/tuned.h"
#include "tcg/tcg.h"
#include "tcg/tcg-op-common.h"
#include "tcg/tcg-internal.h"
#include "qemu/cacheinfo.h"

#define INDEX_BITS 16
#define ENTRY_BITS 4
#define HASH_FACTOR 0x9e3779b97f4a7c15

typedef struct Entry {
    tb_page_addr_t addr; /* -1 in a free one. */
    uint32_t flags;
    int32_t offset; /* Of the block, from the epilogue. */
} Entry;

QEMU_BUILD_BUG_ON(sizeof(Entry) != 1 << ENTRY_BITS);
QEMU_BUILD_BUG_ON(sizeof(CodeTLBEntry) != 1 << ENTRY_BITS);

static Entry entries[1 << INDEX_BITS] QEMU_ALIGNED(64);

static Entry *entry_for(tb_page_addr_t addr)
{
    return &entries[addr * HASH_FACTOR >> (64 - INDEX_BITS)];
}

/* A block's code follows it. */
static size_t code_offset(void)
{
    return ROUND_UP(sizeof(TranslationBlock), qemu_icache_linesize);
}

static TranslationBlock *find(tb_page_addr_t addr, uint32_t flags)
{
    const Entry *entry = entry_for(addr);

    if (entry->addr != addr || entry->flags != flags) {
        return NULL;
    }
    return (void *)tcg_code_gen_epilogue + entry->offset;
}

TranslationBlock *jump_cache_find(CPUState *cpu, vaddr pc, uint32_t flags)
{
    CodeTLBEntry *page =
        &cpu->neg.code_tlb[(pc >> TARGET_PAGE_BITS) % CODE_TLB_ENTRIES];
    vaddr tag = (pc & TARGET_PAGE_MASK) | (flags & HF_CPL_MASK);
    TranslationBlock *tb;
    tb_page_addr_t addr;

    if (likely(page->tag == tag) && (tb = find(pc + page->addend, flags))) {
        return tb;
    }
    /* Even with the right tag: the page may now be filed by its content. */
    addr = get_page_addr_code(cpu_env(cpu), pc);
    /* Translated code does not look for breakpoints. */
    if (addr == -1 || !QTAILQ_EMPTY(&cpu->breakpoints)) {
        return NULL;
    }
    *page = (CodeTLBEntry){ tag, addr - pc };
    return find(addr, flags);
}

void jump_cache_add(TranslationBlock *tb)
{
    tb_page_addr_t addr = tb_page_addr0(tb);

    if (addr != -1 && tb_page_addr1(tb) == -1 &&
        tb->tc.ptr == (void *)tb + code_offset()) {
        *entry_for(addr) = (Entry){
            addr, tb->flags, (void *)tb - tcg_code_gen_epilogue
        };
    }
}

void jump_cache_remove(const TranslationBlock *tb)
{
    entry_for(tb_page_addr0(tb))->addr = -1;
}

void jump_cache_clear(void)
{
    memset(entries, -1, sizeof(entries));
}

/* As jump_cache_find(). */
void jump_cache_gen_goto(TCGv_i64 pc, uint32_t flags)
{
    TCGLabel *miss = gen_new_label();
    TCGv_i64 place = tcg_temp_new_i64();
    TCGv_i64 wanted = tcg_temp_new_i64();
    TCGv_i64 found = tcg_temp_new_i64();
    TCGv_ptr pointer = (TCGv_ptr)place;

    tcg_gen_ld_i64(found, tcg_env,
                   offsetof(ArchCPU, parent_obj.neg.code_tlb) -
                   offsetof(ArchCPU, env));
    tcg_gen_shri_i64(place, pc, TARGET_PAGE_BITS - ENTRY_BITS);
    tcg_gen_andi_i64(place, place, (CODE_TLB_ENTRIES - 1) << ENTRY_BITS);
    tcg_gen_add_i64(place, place, found);
    tcg_gen_andi_i64(wanted, pc, TARGET_PAGE_MASK);
    tcg_gen_ori_i64(wanted, wanted, flags & HF_CPL_MASK);
    tcg_gen_ld_i64(found, pointer, offsetof(CodeTLBEntry, tag));
    tcg_gen_brcond_i64(TCG_COND_NE, found, wanted, miss);

    tcg_gen_ld_i64(wanted, pointer, offsetof(CodeTLBEntry, addend));
    tcg_gen_add_i64(wanted, wanted, pc);
    tcg_gen_muli_i64(place, wanted, HASH_FACTOR);
    tcg_gen_shri_i64(place, place, 64 - INDEX_BITS);
    tcg_gen_shli_i64(place, place, ENTRY_BITS);
    tcg_gen_addi_i64(place, place, (uintptr_t)entries);
    tcg_gen_ld_i64(found, pointer, offsetof(Entry, addr));
    tcg_gen_brcond_i64(TCG_COND_NE, found, wanted, miss);
    tcg_gen_ld32u_i64(found, pointer, offsetof(Entry, flags));
    tcg_gen_brcondi_i64(TCG_COND_NE, found, flags, miss);

    tcg_gen_ld32s_i64(place, pointer, offsetof(Entry, offset));
    tcg_gen_addi_i64(place, place,
                     (uintptr_t)tcg_code_gen_epilogue + code_offset());
    tcg_gen_op1(INDEX_op_goto_ptr, TCG_TYPE_PTR, tcgv_ptr_arg(pointer));

    gen_set_label(miss);
}
