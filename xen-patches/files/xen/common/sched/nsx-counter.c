/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Drives the meter from our QEMU's instruction counter.  The counter counts
 * in ring 3, where a guest lives, and interrupts at an exact count.  Nothing
 * that Xen does is counted, so each trap has a fixed price instead.
 */

#include <xen/init.h>
#include <xen/irq.h>
#include <xen/param.h>

#include <asm/msr.h>

#include "nsx-private.h"

/* As in QEMU's target/i386/tcg/counter.h, which describes them. */
#define MSR_COUNTER_COUNT    0x56540000
#define MSR_COUNTER_START    0x56540001
#define MSR_COUNTER_CARRY    0x56540002
#define MSR_COUNTER_DILATION 0x56540003
#define MSR_COUNTER_FLOOR    0x56540004
#define MSR_COUNTER_RANDOM   0x56540005

/* Of a hypercall, a system call or a fault, in instructions. */
#define TRAP_PRICE 100

bool __read_mostly nsx_counts;
boolean_param("instruction-counter", nsx_counts);

static uint8_t __read_mostly vector;

/* The counter raises this past the APIC.  Any interrupt stops the meter. */
static void cf_check count_reached(void)
{
}

static int __init cf_check counter_init(void)
{
    if ( !nsx_counts )
        return 0;

    alloc_direct_apic_vector(&vector, count_reached);
    spin_lock_irq(&nsx_lock);
    nsx_core_count_instructions();
    spin_unlock_irq(&nsx_lock);

    return 0;
}
__initcall(counter_init);

bool nsx_start_count(const struct vcpu *v)
{
    NsxCount count = nsx_meter_start_count(&this_cpu(nsx_meter));

    if ( !count.instructions )
        return false;

    wrmsrl(MSR_COUNTER_START, count.start);
    wrmsrl(MSR_COUNTER_CARRY, count.carry);
    wrmsrl(MSR_COUNTER_DILATION, count.dilation);
    wrmsrl(MSR_COUNTER_FLOOR, count.floor);
    wrmsrl(MSR_COUNTER_RANDOM, v->domain->nsx_random);
    wrmsr(MSR_COUNTER_COUNT, min_t(uint64_t, count.instructions, INT_MAX),
          TRAP_PRICE << 8 | vector);

    return true;
}

void nsx_stop_count(const struct vcpu *v)
{
    uint32_t instructions, owed;

    rdmsr(MSR_COUNTER_COUNT, instructions, owed);
    rdmsrl(MSR_COUNTER_RANDOM, v->domain->nsx_random);
    wrmsrl(MSR_COUNTER_COUNT, 0);
    nsx_meter_stop_count(&this_cpu(nsx_meter), instructions, owed);
}
