//! The two looser policies of the NSX paper and the NetWarp dissertation.
//!
//! Under both, no lookahead bounds a turn, and a domain that Dom0 wakes goes on from where its
//! clock stood. It takes its place in the order at SYS-LVT all the same, and the difference is its
//! lag. `Sfs` leaves it at that. `Sts` also pulls every clock up to the greatest, now and then.

use nsx_abi::control::Policy;
use nsx_abi::{Span, VirtualTime};

use crate::domain::{Domain, Mode};
use crate::domains::Domains;
use crate::invariants::check_clocks;
use crate::timeline::Timeline;

/// Turns the time that a waking domain has slept through into lag.
pub(crate) fn skip_sleep(domain: &mut Domain, timeline: &Timeline) {
    if timeline.policy != Policy::Exact && domain.mode == Mode::Joined {
        let slept = domain.on_timeline(domain.lvt).until(timeline.sys_lvt);
        domain.epoch.1 += slept;
        domain.lag += slept;
    }
}

/// Returns whether the clocks were pulled up, which `Sts` does every vCPUs × tick.
pub(crate) fn synchronise(domains: &mut Domains, timeline: &mut Timeline) -> bool {
    if timeline.policy != Policy::Sts || timeline.sys_lvt < timeline.next_pull {
        return false;
    }
    let target = timeline.furthest.min(timeline.limit).max(timeline.sys_lvt);
    let vcpus = pull_up(domains, timeline, target);
    let period = timeline.tick.as_nanos().saturating_mul(vcpus);
    timeline.next_pull = target + Span::from_nanos(period);
    true
}

/// Moves every clock that is not running to `target` at least. Returns how many vCPUs there
/// are on the timeline and in Dom0.
pub(crate) fn pull_up(domains: &mut Domains, timeline: &mut Timeline, target: VirtualTime) -> u64 {
    let mut vcpus = 0;
    for slot in domains.slots() {
        let domain = &mut domains[slot];
        if domain.mode == Mode::Joined && domain.turn_on.is_none() {
            domain.epoch.1 = domain.without_lag(domain.epoch.1);
            domain.lag = Span::ZERO;
            timeline.bring_to(domains, slot, target);
            check_clocks(domains, timeline, slot);
        }
        if matches!(domains[slot].mode, Mode::Joined | Mode::Control) {
            vcpus += domains.vcpus_of(slot).count() as u64;
        }
    }
    vcpus
}
