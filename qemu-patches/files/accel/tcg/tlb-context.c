/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A TLB for each root of the page tables.  A PV guest writes CR3 twice in
 * each system call, and here that only swaps a few pointers.
 *
 * A context is never stale, so the guest's own flushes are ignored.  Each
 * knows the tables that it has walked.  Changes to any table go into one log,
 * which the current context reads at once and the others when they are next
 * switched to.  One that has fallen too far behind starts afresh.
 */

#include "qemu/osdep.h"
#include "qemu/memalign.h"
#include "cpu.h"
#include "exec/page-readers.h"
#include "exec/page-watch.h"
#include "exec/ram_addr.h"
#include "exec/tb-flush.h"
#include "exec/tlb-context.h"

#define MAX_CONTEXTS 32768
#define LOG_CHANGES 1024
#define MIN_ENTRIES 256
#define MAX_ENTRIES 16384
#define MIN_TABLES 128
#define MAX_TABLES 16384

/* A table that is written this often and never read has become data. */
#define MAX_STORES_WITHOUT_WALK 32

#define INDEX_BITS 9
#define VIRTUAL_MASK MAKE_64BIT_MASK(0, 48)
#define NO_ROOT ((hwaddr)-1)

/* Guests, and Xen. */
static const int kept_modes[] = { MMU_USER64_IDX, MMU_KNOSMAP64_IDX };
#define KEPT ARRAY_SIZE(kept_modes)
const uint16_t tlb_context_modes = BIT(MMU_USER64_IDX) | BIT(MMU_KNOSMAP64_IDX);

typedef struct ModeTLB {
    CPUTLBEntry *table;
    CPUTLBEntryFull *full;
    size_t entries;
    size_t evictions;
    CPUTLBEntry victims[CPU_VTLB_SIZE];
    CPUTLBEntryFull full_victims[CPU_VTLB_SIZE];
} ModeTLB;

/* A page table, at one place in the tree.  Xen also maps the tree itself. */
typedef struct Table {
    uint32_t page;
    uint32_t level; /* 0 in a free slot. */
    vaddr base;
} Table;

typedef struct Context {
    hwaddr root;
    uint64_t changes_seen;
    QTAILQ_ENTRY(Context) by_use;
    /* A hash table by page, with linear probing. */
    Table *tables;
    size_t table_slots;
    size_t table_count;
    ModeTLB modes[KEPT];
    CodeTLBEntry code[CODE_TLB_SETS][CODE_TLB_WAYS];
} Context;

typedef struct Change {
    enum { ENTRY, TABLE, CODE, PROTECT, MOVE } kind;
    uint64_t addr;
} Change;

static Change changes[LOG_CHANGES];
static uint64_t change_count;

static Context *current;
static GHashTable *by_root;
static QTAILQ_HEAD(, Context) by_use = QTAILQ_HEAD_INITIALIZER(by_use);

static void clear_mode(ModeTLB *mode)
{
    memset(mode->table, -1, mode->entries * sizeof(*mode->table));
    memset(mode->victims, -1, sizeof(mode->victims));
    mode->evictions = 0;
}

static void resize_mode(ModeTLB *mode, size_t entries)
{
    if (mode->entries != entries) {
        qemu_vfree(mode->table);
        mode->table = qemu_memalign(64, entries * sizeof(*mode->table));
        mode->full = g_renew(CPUTLBEntryFull, mode->full, entries);
        mode->entries = entries;
    }
    clear_mode(mode);
}

static void clear_tables(Context *context, size_t slots)
{
    g_free(context->tables);
    context->tables = g_new0(Table, slots);
    context->table_slots = slots;
    context->table_count = 0;
}

static void clear(Context *context)
{
    for (int i = 0; i < KEPT; i++) {
        clear_mode(&context->modes[i]);
    }
    memset(context->code, -1, sizeof(context->code));
    clear_tables(context, MIN_TABLES);
    context->changes_seen = change_count;
}

/*
 * Clears what goes by virtual address and is in no context: the TLBs of the
 * other modes, which are rare, and QEMU's own cache of blocks.
 */
static void clear_outside_contexts(CPUState *cpu)
{
    CPUTLB *tlb = &cpu->neg.tlb;
    unsigned used = tlb->c.dirty & ~(tlb_context_modes | BIT(MMU_PHYS_IDX));

    tlb->c.dirty &= ~used;
    for (; used; used &= used - 1) {
        int mmu_idx = ctz32(used);

        memset(tlb->f[mmu_idx].table, -1,
               tlb->f[mmu_idx].mask + sizeof(CPUTLBEntry));
        memset(tlb->d[mmu_idx].vtable, -1, CPU_VTLB_SIZE * sizeof(CPUTLBEntry));
    }
    tcg_flush_jmp_cache(cpu);
}

static Table *first_slot(const Context *context, uint32_t page)
{
    return &context->tables[(page * 0x9e3779b1 >> 16) &
                            (context->table_slots - 1)];
}

static Table *next_slot(const Context *context, Table *slot)
{
    return ++slot == context->tables + context->table_slots
           ? context->tables : slot;
}

static void add_table(Context *context, Table table)
{
    Table *slot = first_slot(context, table.page);

    for (; slot->level; slot = next_slot(context, slot)) {
        if (slot->page == table.page && slot->level == table.level &&
            slot->base == table.base) {
            return;
        }
    }
    *slot = table;
    context->table_count++;
}

static void grow_tables(Context *context)
{
    g_autofree Table *old = g_steal_pointer(&context->tables);
    size_t slots = context->table_slots;

    clear_tables(context, 2 * slots);
    for (size_t i = 0; i < slots; i++) {
        if (old[i].level) {
            add_table(context, old[i]);
        }
    }
}

/* The log of the size of what one entry at this level maps. */
static int entry_shift(int level)
{
    return TARGET_PAGE_BITS + INDEX_BITS * (level - 1);
}

static bool is_within(vaddr addr, vaddr base, vaddr size)
{
    return (addr & VIRTUAL_MASK) - base < size;
}

static void drop_entries(CPUTLBEntry *table, size_t entries, vaddr base,
                         vaddr size)
{
    size_t first = base >> TARGET_PAGE_BITS;
    size_t count = MIN(entries, size >> TARGET_PAGE_BITS);

    for (size_t i = first; i < first + count; i++) {
        CPUTLBEntry *entry = &table[i & (entries - 1)];

        /* With protection keys, a page may be only executable. */
        if (is_within(entry->addr_read & entry->addr_code, base, size)) {
            entry->addr_read = entry->addr_write = entry->addr_code = -1;
        }
    }
}

static void drop_range(Context *context, vaddr base, vaddr size)
{
    size_t first = base >> TARGET_PAGE_BITS;
    size_t count = MIN(CODE_TLB_SETS, size >> TARGET_PAGE_BITS);

    for (int i = 0; i < KEPT; i++) {
        ModeTLB *mode = &context->modes[i];

        drop_entries(mode->table, mode->entries, base, size);
        for (int v = 0; v < CPU_VTLB_SIZE; v++) {
            drop_entries(&mode->victims[v], 1, base, size);
        }
    }
    for (size_t i = first; i < first + count; i++) {
        CodeTLBEntry *set = context->code[i % CODE_TLB_SETS];

        for (int way = 0; way < CODE_TLB_WAYS; way++) {
            if (is_within(set[way].tag, base, size)) {
                set[way].tag = -1;
            }
        }
    }
}

static void drop_dependents(Context *context, const Change *change)
{
    uint32_t page = change->addr >> TARGET_PAGE_BITS;
    vaddr index = (change->addr & ~TARGET_PAGE_MASK) / sizeof(uint64_t);
    vaddr count = change->kind == TABLE ? BIT(INDEX_BITS) : 1;

    for (Table *slot = first_slot(context, page); slot->level;
         slot = next_slot(context, slot)) {
        if (slot->page == page) {
            int shift = entry_shift(slot->level);

            drop_range(context, slot->base + (index << shift), count << shift);
        }
    }
}

/* Of 64, for a filter of the pages that a change may concern. */
static uint64_t filter_bit(uint64_t addr)
{
    return BIT_ULL((addr >> TARGET_PAGE_BITS) % 64);
}

/* To drop it all would make every node pay whenever Xen rewrites a stub. */
static void drop_code(Context *context, uint64_t filter)
{
    for (int set = 0; set < CODE_TLB_SETS; set++) {
        for (int way = 0; way < CODE_TLB_WAYS; way++) {
            CodeTLBEntry *entry = &context->code[set][way];

            if (filter & filter_bit(entry->tag + entry->addend)) {
                entry->tag = -1;
            }
        }
    }
}

static void protect_entries(CPUTLBEntry *table, const CPUTLBEntryFull *full,
                            size_t entries, uint64_t filter)
{
    for (size_t i = 0; i < entries; i++) {
        uintptr_t addr = table[i].addr_write;
        vaddr page = addr & TARGET_PAGE_MASK;

        if (!(addr & (TLB_INVALID_MASK | TLB_MMIO | TLB_DISCARD_WRITE |
                      TLB_NOTDIRTY)) &&
            (filter & filter_bit(page + table[i].addend)) &&
            cpu_physical_memory_is_clean(page + full[i].xlat_section)) {
            table[i].addr_write |= TLB_NOTDIRTY;
        }
    }
}

static void follow_entries(CPUTLBEntry *table, const CPUTLBEntryFull *full,
                           size_t entries, uint64_t filter)
{
    for (size_t i = 0; i < entries; i++) {
        vaddr page = table[i].addr_read & table[i].addr_code & TARGET_PAGE_MASK;

        if (filter & filter_bit(page + table[i].addend)) {
            tlb_entry_follow(&table[i], &full[i]);
        }
    }
}

static void catch_up(Context *context)
{
    uint64_t protected = 0;
    uint64_t rewritten = 0;
    uint64_t moved = 0;

    if (change_count - context->changes_seen > LOG_CHANGES) {
        clear(context);
    }
    for (; context->changes_seen < change_count; context->changes_seen++) {
        const Change *change = &changes[context->changes_seen % LOG_CHANGES];

        switch (change->kind) {
        case ENTRY:
        case TABLE:
            drop_dependents(context, change);
            break;
        case CODE:
            rewritten |= change->addr;
            break;
        case PROTECT:
            protected |= change->addr;
            break;
        case MOVE:
            moved |= change->addr;
            break;
        }
    }
    if (rewritten) {
        drop_code(context, rewritten);
    }
    for (int i = 0; moved && i < KEPT; i++) {
        ModeTLB *mode = &context->modes[i];

        follow_entries(mode->table, mode->full, mode->entries, moved);
        follow_entries(mode->victims, mode->full_victims, CPU_VTLB_SIZE, moved);
    }
    for (int i = 0; protected && i < KEPT; i++) {
        ModeTLB *mode = &context->modes[i];

        protect_entries(mode->table, mode->full, mode->entries, protected);
        protect_entries(mode->victims, mode->full_victims, CPU_VTLB_SIZE,
                        protected);
    }
}

static void publish(Change change)
{
    changes[change_count++ % LOG_CHANGES] = change;
    catch_up(current);
}

static void forget_table(ram_addr_t addr, WatchedPage *page)
{
    page->is_table = false;
    publish((Change){ TABLE, addr & TARGET_PAGE_MASK });
    clear_outside_contexts(first_cpu);
    page_watch_unprotect_if_unused(addr);
}

void tlb_context_note_store(ram_addr_t addr, unsigned size)
{
    WatchedPage *page = page_watch_at(addr);
    ram_addr_t entry = QEMU_ALIGN_DOWN(addr, sizeof(uint64_t));

    if (!page->is_table) {
        return;
    }
    if (addr + size > entry + sizeof(uint64_t) ||
        ++page->stores_without_walk > MAX_STORES_WITHOUT_WALK) {
        forget_table(addr, page);
    } else if (ldq_le_p(qemu_map_ram_ptr(NULL, entry)) & PG_PRESENT_MASK) {
        publish((Change){ ENTRY, entry });
        clear_outside_contexts(first_cpu);
    }
}

void tlb_context_note_dma(ram_addr_t start, ram_addr_t last)
{
    for (ram_addr_t addr = start & TARGET_PAGE_MASK; addr <= last;
         addr += TARGET_PAGE_SIZE) {
        WatchedPage *page = page_watch_at(addr);

        if (page->is_table) {
            forget_table(addr, page);
        }
    }
}

void tlb_context_code_changed(tb_page_addr_t filed)
{
    publish((Change){ CODE, filter_bit(filed) });
}

void tlb_context_protect(uintptr_t host, size_t length)
{
    publish((Change){
        PROTECT, length > TARGET_PAGE_SIZE ? -1 : filter_bit(host)
    });
}

TLBContext *tlb_context_of(int mmu_idx)
{
    return tlb_context_modes & BIT(mmu_idx) ? current : NULL;
}

void tlb_context_follow(TLBContext *context, vaddr page)
{
    for (int i = 0; i < KEPT; i++) {
        ModeTLB *mode = &context->modes[i];

        tlb_entries_follow(mode->table, mode->full, mode->entries, page);
        tlb_entries_follow(mode->victims, mode->full_victims, CPU_VTLB_SIZE,
                           page);
    }
}

void tlb_context_page_moved(uintptr_t old_host)
{
    publish((Change){ MOVE, filter_bit(old_host) });
}

void tlb_context_flush_all(CPUState *cpu)
{
    /* That leaves all the others too far behind. */
    change_count += LOG_CHANGES + 1;
    clear(current);
}

void tlb_context_note_walk(ram_addr_t table, int level, vaddr addr)
{
    vaddr size = BIT_ULL(entry_shift(level) + INDEX_BITS);
    WatchedPage *page = page_watch_at(table);

    page->stores_without_walk = 0;
    if (!page->is_table) {
        page->is_table = true;
        page_watch_protect(table);
    }
    if (current->table_count > current->table_slots / 2) {
        grow_tables(current);
    }
    add_table(current, (Table){
        .page = table >> TARGET_PAGE_BITS,
        .level = level,
        .base = addr & VIRTUAL_MASK & -size,
    });
}

void tlb_context_note_eviction(int mmu_idx)
{
    for (int i = 0; i < KEPT; i++) {
        current->modes[i].evictions += kept_modes[i] == mmu_idx;
    }
}

/* The one that was used longest ago, if it has nothing left to lose. */
static Context *take_spare(void)
{
    Context *oldest = QTAILQ_FIRST(&by_use);

    if (!oldest || (change_count - oldest->changes_seen <= LOG_CHANGES &&
                    g_hash_table_size(by_root) < MAX_CONTEXTS)) {
        return NULL;
    }
    QTAILQ_REMOVE(&by_use, oldest, by_use);
    g_hash_table_remove(by_root, GSIZE_TO_POINTER(oldest->root));
    return oldest;
}

static Context *new_context(hwaddr root)
{
    Context *context = take_spare() ?: g_new0(Context, 1);

    for (int i = 0; i < KEPT; i++) {
        resize_mode(&context->modes[i], MIN_ENTRIES);
    }
    clear(context);
    context->root = root;
    g_hash_table_insert(by_root, GSIZE_TO_POINTER(root), context);
    QTAILQ_INSERT_TAIL(&by_use, context, by_use);
    return context;
}

/* A switch mostly goes back to one of the last few. */
static Context *find_context(hwaddr root)
{
    Context *context = QTAILQ_LAST(&by_use);

    for (int i = 0; context && i < 3; i++) {
        if (context->root == root) {
            return context;
        }
        context = QTAILQ_PREV(context, by_use);
    }
    return g_hash_table_lookup(by_root, GSIZE_TO_POINTER(root));
}

void tlb_context_switch(CPUState *cpu, hwaddr root)
{
    Context *context = find_context(root) ?: new_context(root);

    QTAILQ_REMOVE(&by_use, context, by_use);
    QTAILQ_INSERT_TAIL(&by_use, context, by_use);
    if (context->table_slots > MAX_TABLES) {
        clear(context);
    } else if (context->changes_seen != change_count) {
        catch_up(context);
    }
    current = context;
    clear_outside_contexts(cpu);

    for (int i = 0; i < KEPT; i++) {
        ModeTLB *mode = &context->modes[i];
        CPUTLBDescFast *fast = &cpu->neg.tlb.f[kept_modes[i]];
        CPUTLBDesc *desc = &cpu->neg.tlb.d[kept_modes[i]];

        if (mode->evictions > mode->entries && mode->entries < MAX_ENTRIES) {
            resize_mode(mode, 4 * mode->entries);
        }
        fast->mask = (mode->entries - 1) << CPU_TLB_ENTRY_BITS;
        fast->table = mode->table;
        desc->fulltlb = mode->full;
        desc->vtable = mode->victims;
        desc->vfulltlb = mode->full_victims;
    }
    cpu->neg.code_tlb = context->code[0];
}

void tlb_context_init(CPUState *cpu)
{
    by_root = g_hash_table_new(NULL, NULL);
    tlb_context_switch(cpu, NO_ROOT);
}
