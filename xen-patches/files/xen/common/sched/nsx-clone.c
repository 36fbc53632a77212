/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Makes a new domain a copy of a template: a PV guest that has booted, is idle
 * and has no peer.  The guest takes no part, and notices nothing.
 *
 * A PV guest knows its machine frames.  An idle Linux keeps those that it will
 * use again only in its page tables, its p2m list and its grants, so those are
 * translated.  Xen would refuse any other as a foreign frame.
 *
 * The copy has the same references to each page, so their counts are copied
 * too.  That is several times cheaper than validating its tables.
 */

#include <xen/event.h>
#include <xen/grant_table.h>
#include <xen/mm.h>
#include <xen/xvmalloc.h>

#include <asm/ldt.h>
#include <asm/msr.h>
#include <asm/xstate.h>

#include <public/grant_table.h>

#include "nsx-private.h"

/* A domain has a whole number of MiB. */
#define EXTENT_ORDER 8
#define EXTENT_PAGES (1UL << EXTENT_ORDER)

#define FRAME_BITS (PADDR_MASK & PAGE_MASK)

struct cloning {
    struct domain *template, *clone;
    unsigned long pages;
    unsigned long *extents; /* The first frame of each of the clone's. */
    bool has_failed;
};

static unsigned long frame_at(const struct cloning *c, unsigned long pfn)
{
    return c->extents[pfn >> EXTENT_ORDER] + pfn % EXTENT_PAGES;
}

static unsigned long frame_of(const struct page_info *page)
{
    return mfn_x(page_to_mfn(page));
}

/* Xen shares the same pages with both domains, and in the same order. */
static unsigned long translate_xens(struct cloning *c, unsigned long frame)
{
    const struct page_info *old;
    const struct page_info *new = page_list_first(&c->clone->xenpage_list);

    page_list_for_each ( old, &c->template->xenpage_list )
    {
        if ( frame_of(old) == frame )
            return frame_of(new);
        new = page_list_next(new, &c->clone->xenpage_list);
    }
    c->has_failed = true;

    return frame_at(c, 0);
}

/* The clone's frame for a valid one of the template's. */
static inline unsigned long translate(struct cloning *c, unsigned long frame)
{
    unsigned long pfn = get_gpfn_from_mfn(frame);

    if ( likely(pfn < c->pages &&
                page_get_owner(mfn_to_page(_mfn(frame))) == c->template) )
        return frame_at(c, pfn);

    return translate_xens(c, frame);
}

/* For a frame that Xen has not checked. */
static unsigned long translate_guests(struct cloning *c, unsigned long frame)
{
    return translate(c, mfn_valid(_mfn(frame)) ? frame : 0);
}

static bool allocate(struct cloning *c)
{
    for ( unsigned long pfn = 0; pfn < c->pages; pfn += EXTENT_PAGES )
    {
        struct page_info *extent = alloc_domheap_pages(c->clone, EXTENT_ORDER,
                                                       MEMF_no_scrub);
        unsigned long first;

        if ( !extent )
            return false;
        first = c->extents[pfn >> EXTENT_ORDER] = frame_of(extent);
        for ( unsigned long i = 0; i < EXTENT_PAGES; i++ )
            machine_to_phys_mapping[first + i] = pfn + i;
    }

    return true;
}

/* 0 for a page that is no page table. */
static unsigned int level_of(const struct page_info *page)
{
    unsigned long info = page->u.inuse.type_info;
    unsigned int level = MASK_EXTR(info, PGT_type_mask);

    return level <= 4 && (info & PGT_validated) ? level : 0;
}

static void copy_table(struct cloning *c, unsigned long to, unsigned long from,
                       unsigned int level)
{
    const intpte_t *old = mfn_to_virt(from);
    intpte_t *new = mfn_to_virt(to);

    for ( unsigned int i = 0; i < L1_PAGETABLE_ENTRIES; i++ )
    {
        intpte_t entry = old[i];

        if ( (entry & _PAGE_PRESENT) &&
             (level < 4 || is_guest_l4_slot(c->template, i)) )
            entry = (entry & ~FRAME_BITS) |
                    pfn_to_paddr(translate(c, PFN_DOWN(entry & FRAME_BITS)));
        new[i] = entry;
    }
    if ( level == 4 )
        init_xen_l4_slots((l4_pgentry_t *)new, _mfn(to), c->clone, INVALID_MFN,
                          old[l4_table_offset(RO_MPT_VIRT_START)]);
}

static void copy_memory(struct cloning *c)
{
    unsigned long to = 0, from = 0, count = 0;
    const struct page_info *page;

    page_list_for_each ( page, &c->template->page_list )
    {
        unsigned long old = frame_of(page), new = translate(c, old);

        c->has_failed |= page->u.inuse.type_info & PGT_partial;
        if ( level_of(page) )
            copy_table(c, new, old, level_of(page));
        else if ( old == from + count && new == to + count &&
                  count < EXTENT_PAGES )
            count++;
        else
        {
            nsx_copy_pages(to, from, count);
            to = new;
            from = old;
            count = 1;
        }
    }
    nsx_copy_pages(to, from, count);
}

/* The frame at an address of the template's, or 0. */
static unsigned long walk(unsigned long frame, unsigned long address)
{
    for ( unsigned int level = 4; level && frame; level-- )
    {
        unsigned int shift = PAGE_SHIFT + PAGETABLE_ORDER * (level - 1);
        intpte_t entry = 0;

        if ( level_of(mfn_to_page(_mfn(frame))) == level )
            entry = ((const intpte_t *)mfn_to_virt(frame))
                    [(address >> shift) % L1_PAGETABLE_ENTRIES];
        frame = entry & _PAGE_PRESENT ? PFN_DOWN(entry & FRAME_BITS) : 0;
    }

    return frame;
}

/* Each of its pages is in the list, so the clone's follows from its extents. */
static void write_p2m_list(struct cloning *c)
{
    const struct arch_shared_info *old = &shared_info(c->template, arch);
    struct arch_shared_info *new = &shared_info(c->clone, arch);
    unsigned long root = xen_cr3_to_pfn(old->p2m_cr3);
    const unsigned long per_page = PAGE_SIZE / sizeof(unsigned long);

    new->p2m_cr3 = xen_pfn_to_cr3(translate_guests(c, root));
    new->pfn_to_mfn_frame_list_list = ~0UL;
    for ( unsigned long pfn = 0; pfn < c->pages && !c->has_failed;
          pfn += per_page )
    {
        unsigned long frame = walk(root, old->p2m_vaddr + pfn * sizeof(pfn));
        unsigned long *list = mfn_to_virt(translate(c, frame));

        for ( unsigned long i = 0; i < min(per_page, c->pages - pfn); i++ )
            list[i] = frame_at(c, pfn + i);
    }
}

/* They are its shared_info, and the frames of its grant table. */
static void copy_xens_pages(struct cloning *c)
{
    const struct page_info *page;

    page_list_for_each ( page, &c->template->xenpage_list )
    {
        grant_entry_v1_t *grants = mfn_to_virt(translate(c, frame_of(page)));

        copy_page(grants, page_to_virt(page));
        if ( (void *)grants == c->clone->shared_info )
            continue;
        for ( unsigned int i = 0; i < PAGE_SIZE / sizeof(*grants); i++ )
            if ( grants[i].flags )
                grants[i].frame = translate_guests(c, grants[i].frame);
    }
}

static bool copy_channels(struct domain *clone, struct domain *template)
{
    for ( evtchn_port_t port = 1; port_is_valid(template, port); port++ )
    {
        const struct evtchn *old = evtchn_from_port(template, port);
        struct evtchn *new;

        if ( old->state == ECS_FREE )
            continue;
        if ( (old->state != ECS_UNBOUND && old->state != ECS_VIRQ &&
              old->state != ECS_IPI) || evtchn_allocate_port(clone, port) )
            return false;
        new = evtchn_from_port(clone, port);
        new->state = old->state;
        new->u = old->u;
        new->notify_vcpu_id = old->notify_vcpu_id;
    }

    return true;
}

static void copy_counts(struct cloning *c, const struct page_list_head *pages)
{
    const struct page_info *old;

    page_list_for_each ( old, pages )
    {
        struct page_info *new = mfn_to_page(_mfn(translate(c, frame_of(old))));

        new->count_info = old->count_info;
        new->u.inuse.type_info = old->u.inuse.type_info;
        new->tlbflush_timestamp = old->tlbflush_timestamp;
    }
}

static pagetable_t translate_root(struct cloning *c, pagetable_t root)
{
    return pagetable_is_null(root)
           ? root : pagetable_from_pfn(translate(c, pagetable_get_pfn(root)));
}

static void copy_registers(struct vcpu *new, const struct vcpu *old)
{
    struct trap_info *traps = new->arch.pv.trap_ctxt;
    struct mapcache_vcpu mapcache = new->arch.pv.mapcache;

    new->arch.pv = old->arch.pv;
    new->arch.pv.mapcache = mapcache;
    new->arch.pv.trap_ctxt = memcpy(traps, old->arch.pv.trap_ctxt,
                                    X86_NR_VECTORS * sizeof(*traps));
    new->arch.user_regs = old->arch.user_regs;
    new->arch.flags = old->arch.flags;
    memcpy(new->arch.dr, old->arch.dr, sizeof(old->arch.dr));
    new->arch.dr6 = old->arch.dr6;
    new->arch.dr7 = old->arch.dr7;
    *new->arch.msrs = *old->arch.msrs;

    memcpy(new->arch.xsave_area, old->arch.xsave_area,
           max(xstate_uncompressed_size(xfeature_mask),
               XSTATE_AREA_MIN_SIZE + 0U));
    new->arch.xcr0 = old->arch.xcr0;
    new->arch.xcr0_accum = old->arch.xcr0_accum;
    new->arch.nonlazy_xstate_used = old->arch.nonlazy_xstate_used;
    new->fpu_initialised = old->fpu_initialised;
}

static void copy_vcpu(struct cloning *c, struct vcpu *new,
                      const struct vcpu *old)
{
    const struct guest_area *info = &old->vcpu_info_area;

    if ( !old->is_initialised )
        return;

    copy_registers(new, old);
    for ( unsigned int i = 0; i < DIV_ROUND_UP(old->arch.pv.gdt_ents, 512); i++ )
    {
        unsigned long frame = translate(c, old->arch.pv.gdt_frames[i]);

        new->arch.pv.gdt_frames[i] = frame;
        l1e_write(&pv_gdt_ptes(new)[i],
                  l1e_from_pfn(frame, __PAGE_HYPERVISOR_RW));
    }
    new->arch.guest_table = translate_root(c, old->arch.guest_table);
    new->arch.guest_table_user = translate_root(c, old->arch.guest_table_user);
    update_cr3(new);

    if ( info->pg )
    {
        unsigned long frame = translate(c, frame_of(info->pg));

        new->vcpu_info_area.pg = mfn_to_page(_mfn(frame));
        new->vcpu_info_area.map = mfn_to_virt(frame) + PAGE_OFFSET(info->map);
    }
    runstate_guest(new) = runstate_guest(old);
    new->arch.time_info_guest = old->arch.time_info_guest;
    memcpy(new->virq_to_evtchn, old->virq_to_evtchn,
           sizeof(old->virq_to_evtchn));

    new->is_initialised = true;
    new->pause_flags = old->pause_flags;
}

/* It must be idle, and have none of what is not copied. */
static bool can_be_copied(const struct domain *d)
{
    const struct vcpu *v;

    for_each_vcpu ( d, v )
        if ( (v->pause_flags != VPF_blocked && !(v->pause_flags & VPF_down)) ||
             v->poll_evtchn || v->arch.pv.ldt_ents || v->arch.old_guest_table ||
             v->runstate_guest_area.pg || v->arch.time_guest_area.pg )
            return false;

    return !d->evtchn_fifo && !(domain_tot_pages(d) % EXTENT_PAGES);
}

/* Nothing here can fail.  Until then the clone's pages are plain memory. */
static void bring_to_life(struct cloning *c)
{
    const struct vcpu *v;

    copy_counts(c, &c->template->page_list);
    copy_counts(c, &c->template->xenpage_list);
    atomic_set(&c->clone->arch.pv.nr_l4_pages,
               atomic_read(&c->template->arch.pv.nr_l4_pages));
    c->clone->vm_assist = c->template->vm_assist;
    for_each_vcpu ( c->template, v )
        copy_vcpu(c, c->clone->vcpu[v->vcpu_id], v);
}

/*
 * Neither domain can run meanwhile, and Dom0's one vCPU is here.  So nothing
 * else changes their pages or their channels, and no lock is needed.
 */
bool nsx_clone(struct domain *clone, struct domain *template)
{
    struct cloning c = { template, clone, domain_tot_pages(template) };

    domain_pause(template);
    c.extents = xvmalloc_array(unsigned long, c.pages >> EXTENT_ORDER);
    c.has_failed = !c.extents || !can_be_copied(template) ||
                   domain_tot_pages(clone) ||
                   clone->max_vcpus != template->max_vcpus ||
                   !gnttab_grow_like(clone, template) ||
                   clone->xenheap_pages != template->xenheap_pages ||
                   !copy_channels(clone, template) || !allocate(&c);
    if ( !c.has_failed )
    {
        copy_memory(&c);
        copy_xens_pages(&c);
        write_p2m_list(&c);
    }
    if ( !c.has_failed )
        bring_to_life(&c);
    xvfree(c.extents);
    domain_unpause(template);

    return !c.has_failed;
}
