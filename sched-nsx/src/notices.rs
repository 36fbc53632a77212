//! What a Dom0 with other work still owes the nodes.
//!
//! On a real host Dom0 may never be idle. Instead it settles: it tells Xen, with `Op::Settle`, that it
//! has handled all that the nodes asked of it.

/// The notifications and alerts that Dom0 has been sent.
pub(crate) struct Notices {
    /// True on a real host, where Dom0 is never idle and the daemon reports when it has handled
    /// every frame. Set by the first `Op::Busy`, and never cleared. Checked by `dom0_is_idle`, and
    /// by `choose`, which then no longer puts Dom0 first.
    pub dom0_must_settle: bool,
    pub count: u64,
    /// Dom0 has work left. Set by each notice and by `Op::Busy`. Cleared by an `Op::Settle` that
    /// quotes the latest `count`. Checked by `dom0_is_idle`, if Dom0 must settle.
    pub is_unsettled: bool,
    /// A node has notified Dom0, and the daemon must be woken so that it settles. Set by
    /// `end_turn`. Checked and cleared by `schedule`, which raises the alert.
    pub owes_alert: bool,
}

impl Notices {
    pub const NONE: Self = Self {
        dom0_must_settle: false,
        count: 0,
        is_unsettled: false,
        owes_alert: false,
    };

    pub fn add(&mut self) {
        self.count += 1;
        self.is_unsettled = true;
    }
}
