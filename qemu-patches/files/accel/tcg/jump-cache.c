/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Finds blocks by the address that they are filed under, which the current
 * context's code TLB gives.  So one cache serves all address spaces, and no
 * change of a mapping touches it.  It has only blocks with the usual compile
 * flags.
 *
 * A look in that cache mostly misses the host's own.  So each jump also has a
 * site, with the block that it went to last.  Sites lie in the order in which
 * they first ran.  A return uses a site of the call that it returns to.
 */

#include "qemu/osdep.h"
#include "qemu/madvise.h"
#include "qemu/memalign.h"
#include "cpu.h"
#include "exec/exec-all.h"
#include "exec/helper-proto-common.h"
#include "exec/jump-cache.h"
#include "exec/shared-code.h"
#include "exec/tlb-context.h"
#include "tcg/tcg.h"

#define SET_BITS 15
#define WAYS 4
/* Blocks that start this close together share a set, and so a cache line. */
#define NEIGHBOUR_BITS 5
#define SITES (1 << 18)
#define STACK_SLOTS 2048
#define HASH_FACTOR 0x9e3779b97f4a7c15

/* In the key of a block that goes on in the next page. */
#define SPANS_PAGES BIT_ULL(62)
/* Not -1, which is looked up for a page that the code TLB does not have. */
#define FREE ((tb_page_addr_t)-2)

typedef struct Entry {
    tb_page_addr_t key;
    uint32_t flags;
    int32_t code; /* From the epilogue. */
} Entry;

static struct {
    Entry entries[WAYS << SET_BITS];
    /* Apart from the entries, since translated code does not need them. */
    TranslationBlock *blocks[WAYS << SET_BITS];
    /* Only for shared blocks, which are never outdated. */
    Entry sites[SITES];
    /* By the place of a return address in the guest's stack. */
    uint32_t return_sites[STACK_SLOTS];
} *cache;

static inline Entry *set_for(tb_page_addr_t addr)
{
    size_t first = (addr >> TARGET_PAGE_BITS) * HASH_FACTOR >> (64 - SET_BITS);
    size_t set = (first + (addr >> NEIGHBOUR_BITS)) % BIT(SET_BITS);

    return &cache->entries[WAYS * set];
}

static TranslationBlock **block_of(const Entry *entry)
{
    return &cache->blocks[entry - cache->entries];
}

static inline const Entry *find(const Entry *set, tb_page_addr_t key,
                                uint32_t flags)
{
    for (int way = 0; way < WAYS; way++) {
        if (set[way].key == key && set[way].flags == flags) {
            return &set[way];
        }
    }
    return NULL;
}

static inline CodeTLBEntry *code_tlb_set(CPUState *cpu, vaddr pc)
{
    return cpu->neg.code_tlb +
           CODE_TLB_WAYS * ((pc >> TARGET_PAGE_BITS) % CODE_TLB_SETS);
}

static inline vaddr code_tlb_tag(vaddr pc, uint32_t flags)
{
    return (pc & TARGET_PAGE_MASK) | (flags & HF_CPL_MASK);
}

/* -1 unless the code TLB has the page. */
static inline tb_page_addr_t known_address(CPUState *cpu, vaddr pc,
                                           uint32_t flags)
{
    const CodeTLBEntry *set = code_tlb_set(cpu, pc);

    for (int way = 0; way < CODE_TLB_WAYS; way++) {
        if (likely(set[way].tag == code_tlb_tag(pc, flags))) {
            return pc + set[way].addend;
        }
    }
    return -1;
}

static inline const Entry *find_known(CPUState *cpu, vaddr pc, uint32_t flags)
{
    tb_page_addr_t addr = known_address(cpu, pc, flags);

    return find(set_for(addr), addr, flags);
}

static tb_page_addr_t learn_address(CPUState *cpu, vaddr pc, uint32_t flags)
{
    tb_page_addr_t addr = get_page_addr_code(cpu_env(cpu), pc);
    CodeTLBEntry *set = code_tlb_set(cpu, pc);
    vaddr tag = code_tlb_tag(pc, flags);

    /* Translated code does not look for breakpoints. */
    if (addr != -1 && QTAILQ_EMPTY(&cpu->breakpoints)) {
        QEMU_BUILD_BUG_ON(CODE_TLB_WAYS != 2);
        if (set[0].tag != tag) {
            set[1] = set[0];
        }
        set[0] = (CodeTLBEntry){ tag, addr - pc };
    }
    return addr;
}

static const Entry *find_spanning(CPUState *cpu, vaddr pc, uint32_t flags)
{
    tb_page_addr_t addr = known_address(cpu, pc, flags);
    const Entry *entry = find(set_for(addr), addr | SPANS_PAGES, flags);
    vaddr next = TARGET_PAGE_ALIGN(pc);
    tb_page_addr_t wanted = entry ? tb_page_addr1(*block_of(entry)) : -1;

    /* As in tb_lookup_cmp(), a fault on the next page is not premature. */
    return entry && (known_address(cpu, next, flags) == wanted ||
                     learn_address(cpu, next, flags) == wanted) ? entry : NULL;
}

TranslationBlock *jump_cache_find(CPUState *cpu, vaddr pc, uint32_t flags)
{
    const Entry *entry = find_known(cpu, pc, flags) ?:
                         find_spanning(cpu, pc, flags);

    if (!entry) {
        /* Even if it is known: the page may now be filed by its content. */
        learn_address(cpu, pc, flags);
        entry = find_known(cpu, pc, flags);
    }
    return entry ? *block_of(entry) : NULL;
}

uint32_t jump_cache_new_site(void)
{
    static uint32_t count;

    /* Jumps that come to share one are only slower. */
    return count++ % SITES;
}

static const void * __attribute__((noinline))
refill_site(CPUArchState *env, Entry *site, tb_page_addr_t addr, uint32_t flags)
{
    const Entry *entry = find(set_for(addr), addr, flags);

    if (!entry || !(flags & HF_CS64_MASK)) {
        return helper_lookup_tb_ptr(env);
    }
    if (addr >= SHARED_CODE_BASE) {
        *site = *entry;
    }
    return tcg_code_gen_epilogue + entry->code;
}

static inline const void *next_code(CPUArchState *env, uint32_t site_number)
{
    Entry *site = &cache->sites[site_number];
    tb_page_addr_t addr;
    uint64_t cs_base;
    uint32_t flags;
    vaddr pc;

    cpu_get_tb_cpu_state(env, &pc, &cs_base, &flags);
    addr = known_address(env_cpu(env), pc, flags);
    if (likely(site->key == addr && site->flags == flags)) {
        return tcg_code_gen_epilogue + site->code;
    }
    return refill_site(env, site, addr, flags);
}

const void *HELPER(jump)(CPUArchState *env, uint32_t site)
{
    return next_code(env, site);
}

/* Kernel stacks are alike in their low bits, so each gets its own offset. */
static inline uint32_t *return_site(vaddr sp)
{
    return &cache->return_sites[((sp >> 3) + (sp >> 14) * 179) % STACK_SLOTS];
}

void HELPER(note_call)(CPUArchState *env, uint32_t site)
{
    *return_site(env->regs[R_ESP] + 8) = site;
}

const void *HELPER(jump_as_call)(CPUArchState *env, uint32_t site)
{
    helper_note_call(env, (site + 1) % SITES);
    return next_code(env, site);
}

const void *HELPER(jump_back)(CPUArchState *env)
{
    return next_code(env, *return_site(env->regs[R_ESP]));
}

void jump_cache_add(TranslationBlock *tb)
{
    tb_page_addr_t addr = tb_page_addr0(tb);
    Entry *set = set_for(addr);
    Entry entry = {
        .key = tb_page_addr1(tb) == -1 ? addr : addr | SPANS_PAGES,
        .flags = tb->flags,
        .code = tb->tc.ptr - tcg_code_gen_epilogue,
    };

    if (addr != -1) {
        memmove(set + 1, set, (WAYS - 1) * sizeof(*set));
        memmove(block_of(set + 1), block_of(set), (WAYS - 1) * sizeof(tb));
        *set = entry;
        *block_of(set) = tb;
    }
}

void jump_cache_remove(const TranslationBlock *tb)
{
    Entry *set = set_for(tb_page_addr0(tb));

    for (int way = 0; way < WAYS; way++) {
        if (*block_of(&set[way]) == tb) {
            set[way].key = FREE;
        }
    }
}

void jump_cache_clear(void)
{
    if (!cache) {
        cache = qemu_memalign(QEMU_VMALLOC_ALIGN, sizeof(*cache));
        qemu_madvise(cache, sizeof(*cache), QEMU_MADV_HUGEPAGE);
    }
    memset(cache, 0, sizeof(*cache));
    for (size_t i = 0; i < ARRAY_SIZE(cache->entries); i++) {
        cache->entries[i].key = FREE;
    }
}
