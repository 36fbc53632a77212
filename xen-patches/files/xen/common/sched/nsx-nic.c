/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The nodes' network cards.  Their logic is in Rust (nic-core.o); this file
 * gives it grants, events and the scheduler, and takes Dom0's trap.
 *
 * nic_lock guards all of it, and is taken before nsx_lock.
 */

#include <xen/domain_page.h>
#include <xen/event.h>
#include <xen/grant_table.h>
#include <xen/param.h>

#include <asm/guest_access.h>

#include "nsx-private.h"

#define DOM0 0

static bool __ro_after_init opt_direct_path;
boolean_param("direct-path", opt_direct_path);

static DEFINE_SPINLOCK(nic_lock);

static struct card {
    struct domain *domain;
    struct gnttab_page rings[2];
    evtchn_port_t port; /* 0 unless the rings are held. */
} cards[NIC_MAX_CARDS];

/* The last card of each of the scheduler's domains.  Its others precede it. */
static NsxCardId card_of_slot[NSX_MAX_DOMAINS];

/* For the one vCPU that Dom0 has. */
static uint8_t batch[NIC_BATCH_BYTES];

/*
 * Dom0's daemon may sleep in Xen for the next alert, which is much cheaper
 * than going through its kernel.  Dom0 then counts as idle.  That is true only
 * if nothing but alerts has happened to it since it last really was.
 */
static struct {
    struct vcpu *sleeper;
    bool has_alert;
    atomic_t events;
} dom0;

static struct card *attached(NsxCardId id)
{
    return id < NIC_MAX_CARDS && cards[id].domain ? &cards[id] : NULL;
}

static uint16_t slot_of(const struct card *card)
{
    return priv_to_slot(card->domain->sched_priv);
}

void *nic_allocate_block(void)
{
    return alloc_xenheap_pages(get_order_from_bytes(NIC_BLOCK_BYTES), 0);
}

bool nic_attach(NsxCardId id, uint32_t domid)
{
    struct domain *d;

    if ( id >= NIC_MAX_CARDS || attached(id) || domid == DOM0 ||
         domid >= DOMID_FIRST_RESERVED || !(d = get_domain_by_id(domid)) )
        return false;

    cards[id].domain = d;
    card_of_slot[slot_of(&cards[id])] = id;

    return true;
}

void nic_detach(NsxCardId id)
{
    struct card *card = attached(id);

    if ( card )
    {
        put_domain(card->domain);
        card->domain = NULL;
    }
}

bool nic_connect(NsxCardId id, NsxConnection connection)
{
    struct card *card = attached(id);

    if ( !card || card->port || !connection.port ||
         !gnttab_get_page(card->domain, connection.send_ring, DOM0, true,
                          &card->rings[0]) )
        return false;

    if ( !gnttab_get_page(card->domain, connection.receive_ring, DOM0, true,
                          &card->rings[1]) )
    {
        gnttab_put_page(card->domain, &card->rings[0]);
        return false;
    }

    card->port = connection.port;

    return true;
}

void nic_disconnect(NsxCardId id)
{
    struct card *card = attached(id);

    if ( card && card->port )
    {
        gnttab_put_page(card->domain, &card->rings[0]);
        gnttab_put_page(card->domain, &card->rings[1]);
        card->port = 0;
    }
}

const void *nic_ring(NsxCardId id, uint32_t index)
{
    const struct card *card = attached(id);

    return card && card->port ? card->rings[!!index].bytes : NULL;
}

bool nic_copy(NsxCardId id, NsxGrant grant, uint8_t *bytes, size_t length,
              bool to_guest)
{
    const struct card *card = attached(id);
    struct gnttab_page page;

    if ( !card || grant.offset > PAGE_SIZE ||
         length > PAGE_SIZE - grant.offset ||
         !gnttab_get_page(card->domain, grant.reference, DOM0, to_guest,
                          &page) )
        return false;

    if ( to_guest )
        memcpy(page.bytes + grant.offset, bytes, length);
    else
        memcpy(bytes, page.bytes + grant.offset, length);
    gnttab_put_page(card->domain, &page);

    return true;
}

/* The guest's port is never bound, and the guest may have closed it. */
void nic_interrupt(NsxCardId id)
{
    const struct card *card = attached(id);
    struct evtchn *channel;

    if ( !card || card->domain->is_dying ||
         !port_is_valid(card->domain, card->port) )
        return;

    channel = evtchn_from_port(card->domain, card->port);
    evtchn_read_lock(channel);
    if ( channel->state == ECS_UNBOUND )
        evtchn_port_set_pending(card->domain, channel->notify_vcpu_id, channel);
    evtchn_read_unlock(channel);
}

NsxVirtualTime nic_send(bool must_fetch)
{
    NsxVirtualTime time;

    nsx_stop_meter();
    spin_lock_irq(&nsx_lock);
    time = nsx_core_send(vcpu_slot(current), must_fetch, &this_cpu(nsx_meter));
    spin_unlock_irq(&nsx_lock);

    return time;
}

NsxVirtualTime nic_clock(NsxCardId id)
{
    const struct card *card = attached(id);
    NsxVirtualTime time = NSX_NEVER;

    spin_lock_irq(&nsx_lock);
    if ( card )
        time = nsx_core_clock(slot_of(card));
    spin_unlock_irq(&nsx_lock);

    return time;
}

NsxVirtualTime nic_leap(NsxCardId id, NsxVirtualTime time)
{
    const struct card *card = attached(id);

    spin_lock_irq(&nsx_lock);
    time = card ? nsx_core_leap_to_arrival(slot_of(card), time) : NSX_NEVER;
    spin_unlock_irq(&nsx_lock);

    return time;
}

void nic_set_arrival(NsxCardId id, NsxVirtualTime time)
{
    const struct card *card = attached(id);

    spin_lock_irq(&nsx_lock);
    if ( card )
        nsx_core_set_arrival(slot_of(card), time);
    spin_unlock_irq(&nsx_lock);
}

void nic_set_due(NsxCardId id, NsxVirtualTime time)
{
    const struct card *card = attached(id);

    spin_lock_irq(&nsx_lock);
    if ( card )
        nsx_core_set_due(slot_of(card), time);
    spin_unlock_irq(&nsx_lock);
}

NsxProgress nic_progress(void)
{
    NsxProgress progress;

    spin_lock_irq(&nsx_lock);
    progress = nsx_core_progress();
    spin_unlock_irq(&nsx_lock);

    return progress;
}

void nic_decide(NsxVirtualTime decided, NsxVirtualTime undecided)
{
    spin_lock_irq(&nsx_lock);
    nsx_core_decide(decided, undecided);
    spin_unlock_irq(&nsx_lock);
}

void nic_notify(unsigned int port)
{
    const struct domain *d = current->domain;
    int id;

    if ( !d->nsx_node )
        return;

    spin_lock(&nic_lock);
    for ( id = card_of_slot[priv_to_slot(d->sched_priv)];
          id >= 0 && cards[id].domain == d; id-- )
        if ( cards[id].port == port )
        {
            nic_core_notification(id);
            break;
        }
    spin_unlock(&nic_lock);
}

void nic_receive(uint16_t slot)
{
    spin_lock(&nic_lock);
    nic_core_arrival(card_of_slot[slot]);
    spin_unlock(&nic_lock);
}

void nic_note_dom0_event(void)
{
    atomic_inc(&dom0.events);
}

void nic_note_dom0_blocked(void)
{
    if ( !dom0.sleeper )
        atomic_set(&dom0.events, 0);
}

bool nic_alert_sleeper(void)
{
    struct vcpu *sleeper;

    spin_lock(&nic_lock);
    sleeper = dom0.sleeper;
    if ( sleeper )
    {
        dom0.has_alert = true;
        vcpu_unblock(sleeper);
    }
    spin_unlock(&nic_lock);

    return sleeper;
}

/* Returns -EAGAIN if Dom0 now sleeps. */
static int wait_for_alert(void)
{
    dom0.sleeper = NULL;
    if ( test_and_clear_bool(dom0.has_alert) )
        return 0;

    /* The first was the alert that woke the daemon in the usual way. */
    if ( atomic_read(&dom0.events) > 1 )
        return -EINTR;

    dom0.sleeper = current;
    vcpu_block();

    return -EAGAIN;
}

static long exchange(struct cpu_user_regs *regs)
{
    size_t length = regs->rsi;
    int error;

    if ( length > sizeof(batch) ||
         copy_from_guest_pv(batch, _p(regs->rdi), length) )
        return -EFAULT;

    /* The trap is repeated after a sleep, but its orders must not be. */
    regs->rsi = 0;
    if ( length && !nic_core_carry_out(&batch, length) )
        return -EINVAL;

    if ( regs->ecx == NIC_ORDER )
        return 0;

    if ( regs->ecx == NIC_WAIT && (error = wait_for_alert()) != 0 )
        return error;

    length = nic_core_fetch(&batch);

    return copy_to_guest_pv(_p(regs->rdx), batch, length) ? -EFAULT : length;
}

bool nic_trap(struct cpu_user_regs *regs)
{
    long result = -ENODEV;

    if ( opt_direct_path && is_hardware_domain(current->domain) )
    {
        spin_lock(&nic_lock);
        result = exchange(regs);
        spin_unlock(&nic_lock);
    }

    if ( result == -EAGAIN )
        return false;

    regs->rax = result;

    return true;
}
