//! Builds a PV domain with libxenguest, as `xl` would.
#![allow(unsafe_code)]

use std::ffi::{CString, c_char, c_ulong};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::null;

use xenctrl_sys as xc;

use crate::DomainId;
use crate::handle::{Handle, check};

/// xl's own figures.
const EVENT_PORTS: u32 = 1023;
const SPARE_KIB: u64 = 1024;
const GRANT_VERSION: u32 = 1;
const XENS_DEFAULT: i32 = -1;
const NATIVE_TSC: u32 = 2;

/// A node maps no other's pages.
const MAPTRACK_FRAMES: i32 = 1;

#[link(name = "xenguest")]
unsafe extern "C" {
    fn xc_linux_build(
        xen: *mut xc::xc_interface,
        domain: u32,
        memory_mib: u32,
        kernel: *const c_char,
        initramfs: *const c_char,
        arguments: *const c_char,
        features: *const c_char,
        flags: c_ulong,
        store_port: u32,
        store_frame: &mut c_ulong,
        console_port: u32,
        console_frame: &mut c_ulong,
    ) -> i32;
}

pub struct DomainConfig<'a> {
    pub memory_mib: u32,
    pub vcpus: u32,
    pub kernel: &'a Path,
    pub initramfs: &'a Path,
    pub arguments: String,
}

/// It is paused before its first instruction.
pub struct Built {
    pub domain: DomainId,
    pub console_port: u32,
    pub store_port: u32,
    pub(crate) store_frame: c_ulong,
}

impl Handle {
    /// It has no memory yet.
    pub fn create(&self, config: &DomainConfig) -> io::Result<u32> {
        let (xen, memory_kib) = (self.0.as_ptr(), u64::from(config.memory_mib) << 10);
        let mut domain = 0;
        let mut request = xc::xen_domctl_createdomain {
            max_vcpus: config.vcpus,
            max_evtchn_port: EVENT_PORTS,
            max_grant_frames: XENS_DEFAULT,
            max_maptrack_frames: MAPTRACK_FRAMES,
            grant_opts: GRANT_VERSION,
            // SAFETY: the structure holds only integers.
            ..unsafe { std::mem::zeroed() }
        };
        // SAFETY: the handle is open, and the request outlives the call.
        unsafe {
            check(xc::xc_domain_create(xen, &raw mut domain, &raw mut request))?;
            check(xc::xc_domain_max_vcpus(xen, domain, config.vcpus))?;
            check(xc::xc_domain_setmaxmem(xen, domain, memory_kib + SPARE_KIB))?;
            check(xc::xc_domain_set_memmap_limit(xen, domain, memory_kib))?;
            check(xc::xc_domain_set_tsc_info(xen, domain, NATIVE_TSC, 0, 0, 0))?;
        }
        Ok(domain)
    }

    pub fn build(&self, config: &DomainConfig) -> io::Result<Built> {
        let [kernel, initramfs] =
            [config.kernel, config.initramfs].map(|path| CString::new(path.as_os_str().as_bytes()));
        let (kernel, initramfs, arguments) =
            (kernel?, initramfs?, CString::new(&*config.arguments)?);
        let (xen, domain, mut store_frame) = (self.0.as_ptr(), self.create(config)?, 0);
        // SAFETY: the handle is open, every string ends in a zero, and all outlive the calls.
        unsafe {
            let new_port = || {
                u32::try_from(xc::xc_evtchn_alloc_unbound(xen, domain, 0))
                    .map_err(|_| io::Error::last_os_error())
            };
            let (store_port, console_port) = (new_port()?, new_port()?);
            check(xc_linux_build(
                xen,
                domain,
                config.memory_mib,
                kernel.as_ptr(),
                initramfs.as_ptr(),
                arguments.as_ptr(),
                null(),
                0,
                store_port,
                &mut store_frame,
                console_port,
                &mut 0,
            ))?;
            Ok(Built {
                domain: DomainId(domain),
                console_port,
                store_port,
                store_frame,
            })
        }
    }

    pub fn destroy(&self, domain: u32) -> io::Result<()> {
        // SAFETY: the handle is open.
        check(unsafe { xc::xc_domain_destroy(self.0.as_ptr(), domain) })
    }
}
