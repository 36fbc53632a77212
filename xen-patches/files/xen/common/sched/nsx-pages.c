/* SPDX-License-Identifier: GPL-2.0-only */
/* Fills whole pages.  Our QEMU does that by sharing them, which costs no memory. */

#include <xen/domain_page.h>

#include <asm/msr.h>

#include "nsx-private.h"

/* As in QEMU's target/i386/tcg/page_msrs.h, which describes them. */
#define MSR_PAGES_CLEAR 0x56540010
#define MSR_PAGES_COPY  0x56540011

void nsx_clear_page(unsigned long frame)
{
    if ( nsx_counts )
        wrmsrl(MSR_PAGES_CLEAR, pfn_to_paddr(frame) | 1);
    else
        clear_domain_page(_mfn(frame));
}

void nsx_copy_pages(unsigned long to, unsigned long from, unsigned int count)
{
    uint64_t value = pfn_to_paddr(to) | count;

    if ( !nsx_counts )
        memcpy(mfn_to_virt(to), mfn_to_virt(from), count * PAGE_SIZE);
    else if ( count )
        asm volatile ( "wrmsr"
                       :: "c" (MSR_PAGES_COPY), "a" ((uint32_t)value),
                          "d" ((uint32_t)(value >> 32)), "S" (pfn_to_paddr(from))
                       : "memory" );
}
