//! The control call: how Dom0 reads and steers the clocks.
//!
//! It travels inline in `XEN_SYSCTL_scheduler_op`. Every field is a plain integer, so that any
//! bytes from Dom0 are a valid value to check.

use crate::{Span, VirtualTime};

/// Changes whenever [`Call`] or the meaning of an operation does.
pub const NSX_ABI_VERSION: u32 = 7;

/// NSX takes the null scheduler's number, because `xl` refuses one that it does not know.
pub const NSX_SCHEDULER_ID: u32 = 9;

/// The virtual interrupt that tells Dom0 that the clocks wait for it.
pub const NSX_VIRQ: u32 = 14;

/// The CPUID leaf by which a guest reports an LVT, in RDX. Xen answers with the same number in ECX.
pub const NSX_LVT_LEAF: u32 = 0x4f50_5358;

/// In [`Call::domain`], for an operation on the whole timeline.
pub const NSX_NO_DOMAIN: u32 = 0xffff_ffff;

/// The latest time and the longest span that a call may carry: about 146 years.
pub const MAX_NANOS: u64 = 1 << 62;

/// The ticks that Xen takes, in nanoseconds. In a shorter turn, switching would be most of the work.
pub const TICKS: core::ops::RangeInclusive<u64> = 10_000..=1_000_000_000;

/// Under the exact policy, no clock gets further than this past the next thing that another node
/// does, whatever its lookahead.
pub const MAX_LEAD: Span = Span::from_millis(1);

/// Gives an enum its number on the wire, both ways.
macro_rules! numbered {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $number:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$doc])* $variant = $number,)*
        }

        impl $name {
            pub const fn from_number(number: u32) -> Option<Self> {
                match number {
                    $($number => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }
    };
}

numbered! {
    /// What a call does with [`Call::value`]. Every call also fills in the readings.
    Op {
        /// Changes nothing. `value` picks the vCPU in [`DomainReading::vcpu_lvt`]. For the whole
        /// timeline, [`DomainReading::lvt`] is the limit that `Pause` would set.
        Read = 0,
        /// Starts a new timeline, held at 0. No domain may be in virtual time.
        Reset = 1,
        /// No clock moves past `value`.
        SetLimit = 2,
        /// Lowers the limit to the clock that is furthest on, or to the last fate that Dom0 has
        /// decided ahead of time.
        Pause = 3,
        /// A turn on a CPU lasts at most `value` nanoseconds.
        SetTick = 4,
        /// `value` is a [`Policy`].
        SetPolicy = 5,
        /// Brings every clock that the policy has left behind up to SYS-LVT.
        PullUp = 6,
        /// If `value` is 1, no other CPU works during a node's turn. That is for an emulator whose
        /// CPUs share one instruction counter, where their work would count as the node's.
        SetExclusive = 7,
        /// Dom0 is at work for the nodes, and SYS-LVT stands until it says `Settle`. This is for a
        /// Dom0 that has other work: from the first such call on, Xen waits for `Settle` and not
        /// for Dom0 to be idle, and Dom0 takes turns like any other domain.
        Busy = 8,
        /// Dom0 has handled all that the nodes had asked of it when [`TimelineReading::notices`]
        /// was `value`. If they have asked more since, Xen goes on waiting.
        Settle = 9,
        /// Sets `value` to a domain that has joined, frozen or halted since it was last given out
        /// here, or to all ones if there is none.
        TakeChanged = 10,
        /// Gives a domain that has never run a clock of its own to boot on.
        Attach = 16,
        /// A booting domain joins the timeline when its own clock reads `value`.
        Join = 17,
        /// No frame reaches the domain in less than `value`; all ones if none can.
        SetLookahead = 18,
        /// The domain stops at `value` and waits for Dom0; all ones for never.
        SetDue = 19,
        /// `value` is the domain's [`crate::Dilation`].
        SetDilation = 20,
        /// Takes a domain off the timeline, with its clock stopped. It must not be running.
        Freeze = 21,
        /// Puts a frozen domain back. Its clock jumps to SYS-LVT.
        Thaw = 22,
        /// The domain never runs again.
        Halt = 23,
        /// Puts a domain that keeps real time on the timeline, at SYS-LVT. Xen fills in `value`.
        Adopt = 24,
        /// Takes a domain off the timeline. Its clock goes on from there at the rate of real time.
        Release = 25,
        /// Where the processor counts instructions, `value` seeds the domain's RDRAND.
        SetSeed = 26,
        /// Takes a domain that is not running off the timeline, to boot on until the next `Join`.
        Withdraw = 27,
        /// From now on the domain's kernel counts `value` nanoseconds in each second of its LVT,
        /// from half to one and a half as many. It must have been attached, and not be running.
        SetClockRate = 28,
        /// Makes a domain that has been attached, has no memory and has never run a copy of the
        /// frozen domain `value`, with its clock. That one must be idle, and have no port bound and no
        /// grant mapped. If this is refused, the copy must be destroyed. Only QEMU's Xen has it.
        Clone = 29,
    }
}

numbered! {
    /// Why a call was refused. A refused call changes nothing.
    Fault {
        WrongVersion = 1,
        UnknownOp = 2,
        NoSuchDomain = 3,
        NoSuchVcpu = 4,
        /// The domain or the timeline is not in a state that allows this.
        WrongState = 5,
        InThePast = 6,
        OutOfRange = 7,
    }
}

numbered! {
    DomainState {
        /// In ordinary time.
        Real = 0,
        Booting = 1,
        Joined = 2,
        /// It has crashed or powered off, or Dom0 has halted it.
        Halted = 3,
        Frozen = 4,
    }
}

numbered! {
    #[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
    Policy {
        /// No clock can pass a frame.
        Exact = 0,
        /// Scheduling free of synchronisation.
        Sfs = 1,
        /// Scheduling with time synchronisation.
        Sts = 2,
        /// Domains in ordinary time go by the LVT that they report. For the others it is `Exact`.
        Psx = 3,
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Call {
    /// The caller's [`NSX_ABI_VERSION`] going in, and Xen's coming out.
    pub version: u32,
    pub op: u32,
    pub domain: u32,
    /// Out: a [`Fault`], or 0.
    pub fault: u32,
    pub value: u64,
    pub timeline: TimelineReading,
    pub reading: DomainReading,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TimelineReading {
    /// No clock is behind this, and Dom0 has seen every frame sent before it.
    pub sys_lvt: VirtualTime,
    pub limit: VirtualTime,
    /// No node does anything before this, unless Dom0 wakes it.
    pub quiet_until: VirtualTime,
    /// Counts the domains that have joined, frozen or halted, so that Dom0 knows when to look at them.
    pub changes: u64,
    /// Counts the notifications and alerts sent to Dom0, which quotes it in [`Op::Settle`].
    pub notices: u64,
}

/// What Dom0 needs to know of the timeline to decide frames on the direct path.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub sys_lvt: VirtualTime,
    pub limit: VirtualTime,
    /// No further frame is sent before this, unless one that is yet to be decided wakes a node.
    pub sent_until: VirtualTime,
    /// As [`TimelineReading::changes`].
    pub changes: u64,
}

/// Times are zero until the domain has joined.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DomainReading {
    /// A [`DomainState`].
    pub state: u32,
    /// 1 while its clock stands still until Dom0 is idle.
    pub held: u32,
    /// The greatest of its vCPUs' clocks.
    pub lvt: VirtualTime,
    pub vcpu_lvt: VirtualTime,
    /// When it last notified another domain.
    pub stamp: VirtualTime,
    /// The CPU time that it has used since it joined.
    pub cpu: Span,
}

impl Call {
    pub fn new(op: Op, domain: u32, value: u64) -> Self {
        Self {
            version: NSX_ABI_VERSION,
            op: op as u32,
            domain,
            value,
            ..Self::default()
        }
    }
}

/// The numbers that Xen's C side needs.
pub const NSX_OP_ATTACH: u32 = 16;
pub const NSX_OP_ADOPT: u32 = 24;
pub const NSX_OP_SETTLE: u32 = 9;
pub const NSX_OP_SET_SEED: u32 = 26;
pub const NSX_OP_CLONE: u32 = 29;
pub const NSX_OP_SET_CLOCK_RATE: u32 = 28;
pub const NSX_FAULT_WRONG_STATE: u32 = 5;
const _: () = assert!(
    NSX_OP_ATTACH == Op::Attach as u32
        && NSX_OP_ADOPT == Op::Adopt as u32
        && NSX_OP_SET_SEED == Op::SetSeed as u32
        && NSX_OP_CLONE == Op::Clone as u32
        && NSX_OP_SET_CLOCK_RATE == Op::SetClockRate as u32
        && NSX_OP_SETTLE == Op::Settle as u32
        && NSX_FAULT_WRONG_STATE == Fault::WrongState as u32
);

// What is left of a sysctl after the scheduler operation's own fields.
const _: () = assert!(size_of::<Call>() <= 112);
