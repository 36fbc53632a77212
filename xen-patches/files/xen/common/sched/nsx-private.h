/* SPDX-License-Identifier: GPL-2.0-only */
/* What the parts of the NSX shim share. */
#ifndef __XEN_SCHED_NSX_PRIVATE_H__
#define __XEN_SCHED_NSX_PRIVATE_H__

#include <xen/nsx.h>
#include <xen/softirq.h>

#include "private.h"

/* The scheduler lock of every CPU.  It guards all nsx_core_* calls. */
extern spinlock_t nsx_lock;

/* Used only on its own CPU, with interrupts off. */
DECLARE_PER_CPU(NsxMeter, nsx_meter);

/* Xen takes NULL for failure, so private pointers hold a slot plus one. */
static inline void *slot_to_priv(uint16_t slot)
{
    return (void *)(slot + 1UL);
}

static inline uint16_t priv_to_slot(const void *priv)
{
    return (unsigned long)priv - 1;
}

static inline uint16_t vcpu_slot(const struct vcpu *v)
{
    return priv_to_slot(v->sched_unit->priv);
}

/* The instruction counter.  Starting returns false if the turn is over. */
bool nsx_start_count(const struct vcpu *v);
void nsx_stop_count(const struct vcpu *v);

/* The cards.  An alert returns whether Dom0's daemon was asleep in Xen. */
void nic_receive(uint16_t slot);
bool nic_alert_sleeper(void);
void nic_note_dom0_blocked(void);

/* After a failure, the clone is good only for being destroyed. */
bool nsx_clone(struct domain *clone, struct domain *template);

int cf_check nsx_control(const struct scheduler *ops,
                         struct xen_sysctl_scheduler_op *op);
void cf_check nsx_dump(const struct scheduler *ops);

#endif /* __XEN_SCHED_NSX_PRIVATE_H__ */
