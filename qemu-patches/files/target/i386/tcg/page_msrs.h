/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Two MSRs by which Xen fills whole pages in one instruction.  The pages are
 * then shared, and take no memory.  They need -icount and the rig's link.
 *
 * Each is written with the physical address of the first page, plus the number
 * of pages.
 */
#ifndef I386_TCG_PAGE_MSRS_H
#define I386_TCG_PAGE_MSRS_H

#define MSR_PAGES_CLEAR 0x56540010

/* RSI has the physical address of the source. */
#define MSR_PAGES_COPY  0x56540011

/* Returns false for any other MSR. */
bool x86_pages_write_msr(CPUX86State *env, uint32_t msr, uint64_t value);

#endif
