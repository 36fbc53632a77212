/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The hooks by which Xen keeps a node, a domain with nsx_node set, in
 * virtual time.  Those without a vcpu or domain act on the current one.
 */
#ifndef __XEN_NSX_H__
#define __XEN_NSX_H__

#include <xen/nsx-abi.h>
#include <xen/percpu.h>
#include <xen/sched.h>

/* The vCPU whose meter is running on this CPU, if any. */
DECLARE_PER_CPU(struct vcpu *, nsx_metered);

#ifndef CONFIG_NSX_COUNTER
#define nsx_counts false
#endif

void nsx_stop_meter(void);
void nsx_start_meter(struct vcpu *v);

/* Xen is about to do work that is not the guest's. */
static inline void nsx_leave_guest(void)
{
    if ( this_cpu(nsx_metered) )
        nsx_stop_meter();
}

#define NSX_NEVER (~0ULL)

uint64_t nsx_read_tsc(void);
void nsx_set_timer(NsxTimer timer, uint64_t deadline);
void nsx_set_period(struct vcpu *v, s_time_t period);
void nsx_notify(void);
void nsx_halt(struct domain *d);
bool pv_emulate_node_rdtsc(struct cpu_user_regs *regs);

/* The running guest has notified a port that is not bound. */
void nic_notify(unsigned int port);

/* Dom0's forced CPUID.  False if the instruction must run again. */
bool nic_trap(struct cpu_user_regs *regs);

/* These two take machine frames.  The second takes fewer than 4,096. */
void nsx_clear_page(unsigned long frame);
void nsx_copy_pages(unsigned long to, unsigned long from, unsigned int count);

/* For PSX, from any guest.  False under another scheduler. */
bool nsx_report_lvt(uint64_t lvt);

/* A node is never seen waiting for a CPU, so no time is stolen from it. */
static inline void nsx_hide_runstate(const struct vcpu *v,
                                     struct vcpu_runstate_info *runstate)
{
    if ( v->domain->nsx_node )
        *runstate = (struct vcpu_runstate_info){ .state = RUNSTATE_running };
}

#endif /* __XEN_NSX_H__ */
