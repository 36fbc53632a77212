/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The MSRs that copy and clear pages, which page_msrs.h describes. */

#include "qemu/osdep.h"
#include "cpu.h"
#include "exec/address-spaces.h"
#include "exec/ram-pages.h"
#include "tcg/page_msrs.h"

/* The pages must be RAM, and in one piece. */
static ram_addr_t ram_address(hwaddr addr, size_t pages)
{
    hwaddr offset, length = pages * TARGET_PAGE_SIZE;
    MemoryRegion *region = address_space_translate(
        &address_space_memory, addr & TARGET_PAGE_MASK, &offset, &length, true,
        MEMTXATTRS_UNSPECIFIED);
    ram_addr_t start = memory_region_get_ram_addr(region) + offset;

    assert(memory_region_is_ram(region) && ram_pages_has(start) &&
           length == pages * TARGET_PAGE_SIZE);
    return start;
}

bool x86_pages_write_msr(CPUX86State *env, uint32_t msr, uint64_t value)
{
    size_t count = value & ~TARGET_PAGE_MASK;

    switch (msr) {
    case MSR_PAGES_CLEAR:
        ram_pages_clear(ram_address(value, count), count);
        return true;
    case MSR_PAGES_COPY:
        ram_pages_copy(ram_address(value, count),
                       ram_address(env->regs[R_ESI], count), count);
        return true;
    }
    return false;
}
