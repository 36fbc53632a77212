//! What a user brings to a node: programs, files, a root file system and a kernel.

use vtsim_plan::{Image, Kernel};

use crate::archive::Archive;
use crate::error::SoftwareError;
use crate::{container, kernel, programs, rootfs, trees};

/// An [`Image`], read from the host. Its parts go on top of each other in this order.
#[derive(Default)]
pub struct Software {
    pub rootfs: Option<Archive>,
    pub programs: Archive,
    pub files: Archive,
    pub kernel: Option<kernel::Kernel>,
    /// If `rootfs` is a container image's: its configuration and its digest.
    pub container: Option<(container::Config, String)>,
    /// What the user should know about how it was read.
    pub notes: Vec<String>,
}

impl Software {
    /// It leaves out Debian's kernel, which may have to be fetched first.
    pub fn read(image: &Image) -> Result<Self, SoftwareError> {
        let mut software = Self::default();
        if let Some(source) = &image.rootfs {
            software.rootfs = Some(rootfs::read(source, &mut software.notes)?);
        }
        if let Some(source) = &image.container {
            let image = container::read(source, &mut software.notes)?;
            software.rootfs = Some(image.root);
            software.container = Some((image.config, image.digest));
        }
        software.programs = programs::gather(&image.programs)?;
        for (path, source) in &image.files {
            trees::add_tree(&mut software.files, path, source)?;
        }
        if let Some(Kernel::File(file)) = &image.kernel {
            software.kernel = Some(kernel::read(file)?);
        }
        Ok(software)
    }

    pub fn file_bytes(&self) -> u64 {
        self.rootfs
            .iter()
            .chain([&self.programs, &self.files])
            .map(Archive::unpacked_bytes)
            .sum()
    }
}
