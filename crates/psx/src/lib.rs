//! Tells the hypervisor how far a parallel simulator has got, so that it runs the guest that is
//! furthest behind. A report is for the vCPU that makes it. Outside vtsim's Xen it does nothing.

mod ffi;

/// Reports the time of the next event that this process will handle. It may lose the CPU at once.
/// Returns whether the hypervisor heard.
pub fn report(lvt: f64) -> bool {
    ffi::send(order(lvt))
}

/// Says that there is nothing to do until a message comes. Call it in each pass of a polling loop.
pub fn wait() -> bool {
    report(f64::INFINITY)
}

/// Says that the simulation is over, and the guest an ordinary one again.
pub fn leave() -> bool {
    ffi::send(0)
}

/// Xen compares integers, and keeps 0 for a vCPU that has not joined.
fn order(lvt: f64) -> u64 {
    let lvt = if lvt.is_nan() {
        f64::INFINITY
    } else {
        lvt.max(0.0).abs()
    };
    lvt.to_bits() + 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_keep_their_order_and_none_means_leaving() {
        let orders = [0.0, 1e-300, 0.1, 1.0, 1e18, f64::INFINITY].map(order);
        assert!(orders[0] > 0 && orders.is_sorted_by(|a, b| a < b));
        assert_eq!(
            [-0.0, -5.0, f64::NAN].map(order),
            [orders[0], orders[0], orders[5]]
        );
    }
}
