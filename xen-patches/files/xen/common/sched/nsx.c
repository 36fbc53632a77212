/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * NSX in Xen's scheduler table.  The policy is in Rust (nsx-core.o); this
 * file only translates.  There is one instance, for Pool-0, and a unit is
 * one vCPU.
 */

#include <xen/event.h>
#include <xen/init.h>

#include "nsx-private.h"

DEFINE_SPINLOCK(nsx_lock);

static struct sched_unit *units[NSX_MAX_VCPUS];

/* After this many timers and frames in a row, Xen gets to its softirqs. */
#define MAX_DEFERRED 32

/* This CPU is in do_deferred_work(), and will decide again anyway. */
static DEFINE_PER_CPU(bool, is_deferring);

void noreturn nsx_panic(uint32_t line);
void nsx_panic(uint32_t line)
{
    panic("NSX: the scheduler panicked at line %u\n", line);
}

static void kick(uint16_t cpu)
{
    if ( cpu != NSX_NONE &&
         !(cpu == smp_processor_id() && this_cpu(is_deferring)) )
        cpu_raise_softirq(cpu, SCHEDULE_SOFTIRQ);
}

/* It may wake a vCPU, so it lets go of the lock.  False if there is none. */
static bool do_deferred_work(const NsxVerdict *work)
{
    struct vcpu *v = work->fire == NSX_NONE ? NULL
                                            : units[work->fire]->vcpu_list;

    if ( !v && !work->alert && work->receive == NSX_NONE )
        return false;

    this_cpu(is_deferring) = true;
    spin_unlock_irq(&nsx_lock);

    if ( work->alert && !(IS_ENABLED(CONFIG_NSX_NIC) && nic_alert_sleeper()) )
        send_global_virq(NSX_VIRQ);

    if ( IS_ENABLED(CONFIG_NSX_NIC) && work->receive != NSX_NONE )
        nic_receive(work->receive);

    if ( v && work->timer != NsxTimer_Poll )
        send_timer_event(v);
    else if ( v && test_and_clear_bit(v->vcpu_id, v->domain->poll_mask) )
        vcpu_unblock(v);

    spin_lock_irq(&nsx_lock);
    this_cpu(is_deferring) = false;

    return true;
}

static int cf_check nsx_init(struct scheduler *ops)
{
    return system_state < SYS_STATE_active ? 0 : -EOPNOTSUPP;
}

static void cf_check nsx_deinit(struct scheduler *ops)
{
}

static spinlock_t *cf_check nsx_switch_sched(
    struct scheduler *ops, unsigned int cpu, void *pdata, void *vdata)
{
    unsigned long flags;

    sched_idle_unit(cpu)->priv = vdata;

    spin_lock_irqsave(&nsx_lock, flags);
    nsx_core_set_online(cpu, true);
    spin_unlock_irqrestore(&nsx_lock, flags);

    return &nsx_lock;
}

static void cf_check nsx_deinit_pdata(
    const struct scheduler *ops, void *pdata, int cpu)
{
    unsigned long flags;

    spin_lock_irqsave(&nsx_lock, flags);
    nsx_core_set_online(cpu, false);
    spin_unlock_irqrestore(&nsx_lock, flags);
}

static void *cf_check nsx_alloc_domdata(
    const struct scheduler *ops, struct domain *d)
{
    unsigned long flags;
    uint16_t slot;

    spin_lock_irqsave(&nsx_lock, flags);
    slot = nsx_core_add_domain(d->domain_id == 0);
    spin_unlock_irqrestore(&nsx_lock, flags);

    return slot == NSX_NONE ? ERR_PTR(-ENOSPC) : slot_to_priv(slot);
}

static void cf_check nsx_free_domdata(const struct scheduler *ops, void *priv)
{
    unsigned long flags;

    if ( !priv )
        return;

    spin_lock_irqsave(&nsx_lock, flags);
    nsx_core_remove_domain(priv_to_slot(priv));
    spin_unlock_irqrestore(&nsx_lock, flags);
}

static void *cf_check nsx_alloc_udata(
    const struct scheduler *ops, struct sched_unit *unit, void *domdata)
{
    unsigned long flags;
    uint16_t slot;

    if ( is_idle_unit(unit) )
        return slot_to_priv(NSX_NONE);

    spin_lock_irqsave(&nsx_lock, flags);
    slot = nsx_core_add_vcpu(priv_to_slot(domdata), unit->unit_id);
    if ( slot != NSX_NONE )
        units[slot] = unit;
    spin_unlock_irqrestore(&nsx_lock, flags);

    return slot == NSX_NONE ? NULL : slot_to_priv(slot);
}

static void cf_check nsx_free_udata(const struct scheduler *ops, void *priv)
{
    unsigned long flags;

    if ( priv_to_slot(priv) == NSX_NONE )
        return;

    spin_lock_irqsave(&nsx_lock, flags);
    nsx_core_remove_vcpu(priv_to_slot(priv));
    spin_unlock_irqrestore(&nsx_lock, flags);
}

/* Any allowed CPU will do: they all pick from the same queues. */
static struct sched_resource *cf_check nsx_pick_resource(
    const struct scheduler *ops, const struct sched_unit *unit)
{
    const cpumask_t *pool = cpupool_domain_master_cpumask(unit->domain);
    cpumask_t allowed;

    cpumask_and(&allowed, pool, unit->cpu_hard_affinity);
    if ( cpumask_test_cpu(sched_unit_master(unit), &allowed) )
        return unit->res;

    return get_sched_res(cpumask_first(cpumask_empty(&allowed) ? pool
                                                               : &allowed));
}

static void cf_check nsx_wake(
    const struct scheduler *ops, struct sched_unit *unit)
{
    BUILD_BUG_ON(NR_CPUS > BITS_PER_LONG);

    kick(nsx_core_wake(priv_to_slot(unit->priv),
                       cpumask_bits(unit->cpu_hard_affinity)[0],
                       smp_processor_id()));
}

static void cf_check nsx_sleep(
    const struct scheduler *ops, struct sched_unit *unit)
{
    kick(nsx_core_sleep(priv_to_slot(unit->priv)));
}

static void cf_check nsx_insert_unit(
    const struct scheduler *ops, struct sched_unit *unit)
{
    spinlock_t *lock = unit_schedule_lock_irq(unit);

    sched_set_res(unit, nsx_pick_resource(ops, unit));
    spin_unlock_irq(lock);

    lock = unit_schedule_lock_irq(unit);
    if ( unit_runnable(unit) )
        nsx_wake(ops, unit);
    unit_schedule_unlock_irq(lock, unit);
}

static void cf_check nsx_remove_unit(
    const struct scheduler *ops, struct sched_unit *unit)
{
    spinlock_t *lock = unit_schedule_lock_irq(unit);

    nsx_sleep(ops, unit);
    unit_schedule_unlock_irq(lock, unit);
}

static void cf_check nsx_context_saved(
    const struct scheduler *ops, struct sched_unit *unit)
{
    if ( is_idle_unit(unit) )
        return;

    spin_lock_irq(&nsx_lock);
    kick(nsx_core_context_saved(priv_to_slot(unit->priv), NOW()));
    spin_unlock_irq(&nsx_lock);
}

static NsxVerdict decide(unsigned int cpu, struct sched_unit *prev,
                         s_time_t now, bool runnable)
{
    unsigned int deferred = 0;

    for ( ; ; runnable = false )
    {
        NsxVerdict verdict = nsx_core_schedule(cpu, now, runnable,
                                               &this_cpu(nsx_meter));

        if ( do_deferred_work(&verdict) )
        {
            if ( ++deferred < MAX_DEFERRED )
                continue;
            raise_softirq(SCHEDULE_SOFTIRQ);
        }

        if ( verdict.run == NSX_NONE ||
             unit_runnable_state(units[verdict.run]) )
            return verdict;

        /* It was paused a moment before nsx_sleep() could get the lock. */
        if ( units[verdict.run] != prev )
            kick(nsx_core_context_saved(verdict.run, now));
    }
}

static void cf_check nsx_schedule(
    const struct scheduler *ops, struct sched_unit *prev, s_time_t now,
    bool tasklet_work_scheduled)
{
    unsigned int cpu = smp_processor_id();
    bool runnable = unit_runnable_state(prev);
    struct sched_unit *next = sched_idle_unit(cpu);
    NsxVerdict verdict = {
        .until = NSX_NEVER,
        .run = NSX_NONE,
        .kick = NSX_NONE,
    };

    if ( IS_ENABLED(CONFIG_NSX_NIC) && !runnable &&
         is_hardware_domain(prev->domain) )
        nic_note_dom0_blocked();

    if ( tasklet_work_scheduled )
        nsx_core_vacate(cpu, now, runnable, &this_cpu(nsx_meter));
    else
        verdict = decide(cpu, prev, now, runnable);

    if ( verdict.run != NSX_NONE )
    {
        next = units[verdict.run];
        next->vcpu_list->nsx_meter_stopped = next->domain->nsx_node;
    }

    kick(verdict.kick);

    next->migrated = sched_unit_master(next) != cpu;
    if ( next->migrated )
        sched_set_res(next, get_sched_res(cpu));

    prev->next_task = next;
    prev->next_time = verdict.until < STIME_MAX ? verdict.until - now : -1;
}

bool nsx_report_lvt(uint64_t lvt)
{
    unsigned long flags;

    if ( current->domain->cpupool->sched->sched_id != NSX_SCHEDULER_ID )
        return false;

    spin_lock_irqsave(&nsx_lock, flags);
    if ( nsx_core_report_lvt(vcpu_slot(current), lvt) )
        raise_softirq(SCHEDULE_SOFTIRQ);
    spin_unlock_irqrestore(&nsx_lock, flags);

    return true;
}

static const struct scheduler sched_nsx_def = {
    .name           = "NSX Virtual Time Scheduler",
    .opt_name       = "nsx",
    .sched_id       = NSX_SCHEDULER_ID,

    .init           = nsx_init,
    .deinit         = nsx_deinit,
    .switch_sched   = nsx_switch_sched,
    .deinit_pdata   = nsx_deinit_pdata,
    .alloc_domdata  = nsx_alloc_domdata,
    .free_domdata   = nsx_free_domdata,
    .alloc_udata    = nsx_alloc_udata,
    .free_udata     = nsx_free_udata,
    .insert_unit    = nsx_insert_unit,
    .remove_unit    = nsx_remove_unit,

    .pick_resource  = nsx_pick_resource,
    .wake           = nsx_wake,
    .sleep          = nsx_sleep,
    .do_schedule    = nsx_schedule,
    .context_saved  = nsx_context_saved,

    .adjust_global  = nsx_control,
    .dump_settings  = nsx_dump,
};

REGISTER_SCHEDULER(sched_nsx_def);
