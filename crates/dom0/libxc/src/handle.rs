//! The calls into libxc.
#![allow(unsafe_code)]

use std::io;
use std::ptr::{NonNull, null_mut};

use nsx_abi::Span;
use nsx_abi::control::{Call, NSX_SCHEDULER_ID};
use xenctrl_sys as xc;

use crate::Usage;

/// `struct xen_sysctl` as the patched Xen sees it for a scheduler operation.
#[repr(C)]
struct Sysctl {
    command: u32,
    interface_version: u32,
    pool: u32,
    scheduler: u32,
    direction: u32,
    call: Call,
    padding: [u8; 112 - size_of::<Call>()],
}

const _: () = assert!(size_of::<Sysctl>() == size_of::<xc::xen_sysctl>());

pub struct Handle(pub NonNull<xc::xc_interface>);

pub fn check(result: i32) -> io::Result<()> {
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

impl Handle {
    pub fn open() -> io::Result<Self> {
        // SAFETY: null loggers ask for the defaults.
        let handle = unsafe { xc::xc_interface_open(null_mut(), null_mut(), 0) };
        NonNull::new(handle)
            .map(Self)
            .ok_or_else(io::Error::last_os_error)
    }

    pub fn scheduler_op(&self, call: &mut Call) -> io::Result<()> {
        let mut sysctl = Sysctl {
            command: xc::XEN_SYSCTL_scheduler_op,
            interface_version: xc::XEN_SYSCTL_INTERFACE_VERSION,
            pool: 0,
            scheduler: NSX_SCHEDULER_ID,
            direction: xc::XEN_SYSCTL_SCHEDOP_putinfo,
            call: *call,
            padding: [0; _],
        };
        // SAFETY: the handle is open; `Sysctl` has libxc's size, and any bytes are a valid one.
        check(unsafe { xc::xc_sysctl(self.0.as_ptr(), (&raw mut sysctl).cast()) })?;
        *call = sysctl.call;
        Ok(())
    }

    /// Returns the slice that it replaces, or None under another scheduler.
    pub fn replace_credit_slice(&self, millis: u32) -> io::Result<Option<u32>> {
        let (xen, mut scheduler) = (self.0.as_ptr(), 0);
        // SAFETY: the handle is open, and the integer outlives the call.
        check(unsafe { xc::xc_sched_id(xen, &raw mut scheduler) })?;
        if scheduler.cast_unsigned() != xc::XEN_SCHEDULER_CREDIT {
            return Ok(None);
        }
        let mut settings = xc::xen_sysctl_credit_schedule {
            tslice_ms: 0,
            ratelimit_us: 0,
            vcpu_migr_delay_us: 0,
        };
        // SAFETY: the handle is open, and the settings outlive the call.
        check(unsafe { xc::xc_sched_credit_params_get(xen, 0, &raw mut settings) })?;
        let before = std::mem::replace(&mut settings.tslice_ms, millis);
        // SAFETY: the same.
        check(unsafe { xc::xc_sched_credit_params_set(xen, 0, &raw mut settings) })?;
        Ok(Some(before))
    }

    pub fn usage(&self, domain: u32) -> io::Result<Usage> {
        // SAFETY: the structure holds only integers.
        let mut info: xc::xc_domaininfo_t = unsafe { std::mem::zeroed() };
        // SAFETY: the handle is open, and there is room for the one entry that is asked for.
        check(unsafe { xc::xc_domain_getinfolist(self.0.as_ptr(), domain, 1, &raw mut info) })?;
        // Xen answers for the next domain if this one has gone.
        if u32::from(info.domain) != domain {
            return Err(io::ErrorKind::NotFound.into());
        }
        let reason = info.flags >> xc::XEN_DOMINF_shutdownshift & xc::XEN_DOMINF_shutdownmask;
        Ok(Usage {
            wants_reboot: reason == xc::SHUTDOWN_reboot,
            cpu: Span::from_nanos(info.cpu_time),
            is_shut_down: info.flags & xc::XEN_DOMINF_shutdown != 0,
        })
    }

    pub fn pause(&self, domain: u32) -> io::Result<()> {
        // SAFETY: the handle is open.
        check(unsafe { xc::xc_domain_pause(self.0.as_ptr(), domain) })
    }

    pub fn unpause(&self, domain: u32) -> io::Result<()> {
        // SAFETY: the handle is open.
        check(unsafe { xc::xc_domain_unpause(self.0.as_ptr(), domain) })
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // SAFETY: the handle is open, and is not used again.
        unsafe { xc::xc_interface_close(self.0.as_ptr()) };
    }
}
