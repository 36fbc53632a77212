/* SPDX-License-Identifier: GPL-2.0-only */
/* Dom0's control call, and the dump for the 'r' debug key. */

#include "nsx-private.h"

/* The slot of a domain in NSX's pool, or none. */
static uint16_t slot_of(const struct scheduler *ops, const struct domain *d)
{
    return d && d->cpupool && d->cpupool->sched == ops
           ? priv_to_slot(d->sched_priv) : NSX_NONE;
}

static void call_core(NsxCall *call, uint16_t slot)
{
    unsigned long flags;

    spin_lock_irqsave(&nsx_lock, flags);
    nsx_core_control(call, slot);
    spin_unlock_irqrestore(&nsx_lock, flags);
}

static void import_timer(struct vcpu *v, NsxTimer kind, struct timer *timer)
{
    unsigned long flags;

    if ( !timer_is_active(timer) )
        return;

    stop_timer(timer);
    spin_lock_irqsave(&nsx_lock, flags);
    nsx_core_import_timer(vcpu_slot(v), kind, timer->expires);
    spin_unlock_irqrestore(&nsx_lock, flags);
}

/* A new domain's TSC counts nanoseconds from 0. */
static void start_clock(struct domain *d)
{
    const struct time_scale same = { .shift = 1, .mul_frac = 1U << 31 };

    d->arch.tsc_khz = 1000000;
    d->arch.vtsc_to_ns = d->arch.ns_to_vtsc = same;
}

/* One that has run keeps its TSC's rate, and goes on from where it is. */
static void continue_clock(struct domain *d, s_time_t now)
{
    d->arch.nsx_base_ns = now;
    d->arch.nsx_base_tsc = d->arch.vtsc ? gtime_to_gtsc(d, now) : rdtsc();
    if ( d->arch.vtsc )
        return;

    d->arch.tsc_khz = cpu_khz;
    set_time_scale(&d->arch.vtsc_to_ns, cpu_khz * 1000UL);
    d->arch.ns_to_vtsc = scale_reciprocal(d->arch.vtsc_to_ns);
}

/* Moves a paused domain's clocks and timers over to NSX. */
static void make_node(struct domain *d, const NsxCall *call)
{
    struct vcpu *v;

    if ( call->op == NSX_OP_ADOPT )
        continue_clock(d, call->value);
    else
        start_clock(d);

    d->arch.nsx_pvclock = (struct vcpu_time_info){
        .tsc_timestamp = d->arch.nsx_base_tsc,
        .system_time = d->arch.nsx_base_ns,
        .tsc_to_system_mul = d->arch.vtsc_to_ns.mul_frac,
        .tsc_shift = d->arch.vtsc_to_ns.shift,
        .flags = XEN_PVCLOCK_TSC_STABLE_BIT,
    };
    d->nsx_node = true;
    d->arch.vtsc = true;
    update_domain_wallclock_time(d);

    for_each_vcpu ( d, v )
    {
        import_timer(v, NsxTimer_OneShot, &v->singleshot_timer);
        import_timer(v, NsxTimer_Poll, &v->poll_timer);
        nsx_set_period(v, v->periodic_period);
        v->periodic_period = 0;
        v->arch.pv.need_update_runstate_area = false;
    }
}

static void attach(NsxCall *call, uint16_t slot, struct domain *d)
{
    /* The meter restarts only on the way back to a 64-bit PV guest. */
    if ( d == current->domain || !is_pv_domain(d) || is_pv_32bit_domain(d) ||
         d->is_dying )
    {
        call->fault = NSX_FAULT_WRONG_STATE;
        return;
    }

    domain_pause(d);
    /* NSX already knows the clock of one that it has released. */
    call->value = d->nsx_node ? 0 : NOW();
    call_core(call, slot);
    if ( !call->fault && !d->nsx_node )
        make_node(d, call);
    domain_unpause(d);
}

static void clone(const struct scheduler *ops, NsxCall *call, struct domain *d)
{
    struct domain *template = call->value < DOMID_FIRST_RESERVED
                              ? rcu_lock_domain_by_id(call->value) : NULL;

    call->value = slot_of(ops, template);
    call_core(call, slot_of(ops, d));
    if ( !call->fault &&
         !(IS_ENABLED(CONFIG_NSX_CLONE) && nsx_clone(d, template)) )
        call->fault = NSX_FAULT_WRONG_STATE;

    if ( template )
        rcu_unlock_domain(template);
}

/* Each vCPU gets the new record when it is next switched to. */
static void set_clock_rate(NsxCall *call, uint16_t slot, struct domain *d)
{
    NsxOscillator oscillator;
    unsigned long flags;

    /* An adopted domain's TSC does not count its LVT. */
    if ( d->arch.nsx_base_ns )
    {
        call->fault = NSX_FAULT_WRONG_STATE;
        return;
    }

    spin_lock_irqsave(&nsx_lock, flags);
    nsx_core_control(call, slot);
    if ( !call->fault )
    {
        oscillator = nsx_core_oscillator(slot);
        d->arch.nsx_pvclock.tsc_timestamp = oscillator.since;
        d->arch.nsx_pvclock.system_time = oscillator.reading;
        d->arch.nsx_pvclock.tsc_to_system_mul = oscillator.rate;
    }
    spin_unlock_irqrestore(&nsx_lock, flags);
}

/* Only the control domain gets this far: do_sysctl() has checked. */
int cf_check nsx_control(const struct scheduler *ops,
                         struct xen_sysctl_scheduler_op *op)
{
    struct domain *d = NULL;
    NsxCall call;

    BUILD_BUG_ON(sizeof(call) > sizeof(op->u.sched_nsx));
    memcpy(&call, op->u.sched_nsx, sizeof(call));

    if ( call.version != NSX_ABI_VERSION )
        printk("NSX: refused a program that speaks ABI %u; this hypervisor speaks %u\n",
               call.version, NSX_ABI_VERSION);

    if ( call.domain < DOMID_FIRST_RESERVED )
        d = rcu_lock_domain_by_id(call.domain);

    if ( d && call.version == NSX_ABI_VERSION &&
         (call.op == NSX_OP_ATTACH || call.op == NSX_OP_ADOPT) )
        attach(&call, slot_of(ops, d), d);
    else if ( d && call.version == NSX_ABI_VERSION &&
              call.op == NSX_OP_SET_CLOCK_RATE )
        set_clock_rate(&call, slot_of(ops, d), d);
    else if ( d && call.version == NSX_ABI_VERSION && call.op == NSX_OP_CLONE )
        clone(ops, &call, d);
    else
        call_core(&call, slot_of(ops, d));

    if ( d && call.op == NSX_OP_SET_SEED && !call.fault )
        d->nsx_random = call.value;

    if ( d )
        rcu_unlock_domain(d);

    if ( call.op == NSX_OP_SETTLE )
        raise_softirq(SCHEDULE_SOFTIRQ);

    memcpy(op->u.sched_nsx, &call, sizeof(call));

    return 0;
}

void cf_check nsx_dump(const struct scheduler *ops)
{
    static const char states[][8] = {
        "real", "booting", "joined", "halted", "frozen",
    };
    NsxCall call = {
        .version = NSX_ABI_VERSION,
        .domain = NSX_NO_DOMAIN,
    };
    const struct domain *d;
    const struct vcpu *v;

    call_core(&call, NSX_NONE);
    printk("NSX: SYS-LVT %"PRIu64" ns, limit %"PRIu64" ns\n",
           call.timeline.sys_lvt, call.timeline.limit);

    rcu_read_lock(&domlist_read_lock);
    for_each_domain ( d )
        for_each_vcpu ( d, v )
        {
            call.domain = d->domain_id;
            call.value = v->vcpu_id;
            call_core(&call, slot_of(ops, d));
            if ( !call.fault )
                printk("NSX: %pv %s%s%s, LVT %"PRIu64" ns, CPU %"PRIu64" ns\n",
                       v, states[call.reading.state % ARRAY_SIZE(states)],
                       call.reading.held ? ", held" : "",
                       vcpu_runnable(v) ? "" : ", asleep",
                       call.reading.vcpu_lvt, call.reading.cpu);
        }
    rcu_read_unlock(&domlist_read_lock);
}
