/* SPDX-License-Identifier: GPL-2.0-only */
/* A node's clock and timers: the hooks of xen/nsx.h. */

#include <xen/timer.h>

#include "nsx-private.h"

DEFINE_PER_CPU(NsxMeter, nsx_meter);
DEFINE_PER_CPU(struct vcpu *, nsx_metered);

/* The way back to the guest will call nsx_start_meter(). */
void nsx_stop_meter(void)
{
    unsigned long flags;
    struct vcpu *v;

    local_irq_save(flags);
    v = this_cpu(nsx_metered);
    if ( v )
    {
        if ( nsx_counts )
            nsx_stop_count(v);
        else
            nsx_meter_stop(&this_cpu(nsx_meter), NOW());
        v->nsx_meter_stopped = true;
        this_cpu(nsx_metered) = NULL;
    }
    local_irq_restore(flags);
}

/* The end of the turn bypasses Xen's timer heap: it moves with every stop. */
static bool start_timing(void)
{
    s_time_t next_timer = this_cpu(timer_deadline) ?: STIME_MAX;
    s_time_t end = nsx_meter_start(&this_cpu(nsx_meter), NOW());

    if ( end && !reprogram_timer(min(end, next_timer)) )
        raise_softirq(TIMER_SOFTIRQ);

    return end;
}

/*
 * Called on the way back to the guest, with interrupts off.  An interrupt
 * comes at the end of the turn.  The next call then finds nothing left, and
 * reschedules.
 */
void nsx_start_meter(struct vcpu *v)
{
    if ( nsx_counts ? nsx_start_count(v) : start_timing() )
    {
        v->nsx_meter_stopped = false;
        this_cpu(nsx_metered) = v;
    }
    else
        raise_softirq(SCHEDULE_SOFTIRQ);
}

uint64_t nsx_read_tsc(void)
{
    const struct arch_domain *arch = &current->domain->arch;
    unsigned long flags;
    uint64_t time;

    if ( nsx_counts )
        nsx_stop_meter();

    local_irq_save(flags);
    time = nsx_meter_read(&this_cpu(nsx_meter), NOW());
    local_irq_restore(flags);

    return arch->nsx_base_tsc +
           scale_delta(time - arch->nsx_base_ns, &arch->ns_to_vtsc);
}

/* The meter stops first, so that waiting for the lock costs the guest nothing. */
void nsx_set_timer(NsxTimer timer, uint64_t deadline)
{
    unsigned long flags;

    nsx_stop_meter();
    spin_lock_irqsave(&nsx_lock, flags);
    nsx_core_set_timer(vcpu_slot(current), timer, deadline,
                       &this_cpu(nsx_meter));
    spin_unlock_irqrestore(&nsx_lock, flags);
}

void nsx_notify(void)
{
    unsigned long flags;

    nsx_stop_meter();
    spin_lock_irqsave(&nsx_lock, flags);
    nsx_core_notify(vcpu_slot(current), &this_cpu(nsx_meter));
    spin_unlock_irqrestore(&nsx_lock, flags);
}

void nsx_set_period(struct vcpu *v, s_time_t period)
{
    unsigned long flags;

    spin_lock_irqsave(&nsx_lock, flags);
    nsx_core_set_period(vcpu_slot(v), period);
    spin_unlock_irqrestore(&nsx_lock, flags);
}

void nsx_halt(struct domain *d)
{
    unsigned long flags;

    if ( !d->nsx_node )
        return;

    spin_lock_irqsave(&nsx_lock, flags);
    nsx_core_halt(priv_to_slot(d->sched_priv));
    spin_unlock_irqrestore(&nsx_lock, flags);
}
