//! A user's kernel: unpacks it, and finds the modules that a node cannot do without.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use memchr::memmem;
use vtsim_formats::{ACCEPTED_COMPRESSIONS, Compression, read_decompressed};
use vtsim_protocol::modules::Module;
use vtsim_rig::AtPath;

use crate::error::SoftwareError;
use crate::modules::ModuleFolder;

/// Our driver for the network card, and Xen's, which a kernel without ours must do with.
const CARD_DRIVER: &str = "vtsim_card";
const STOCK_DRIVER: &str = "xen-netfront";
/// The two that the agent's channel needs, and its files for assertions.
const MODULES: [&str; 3] = ["xen-evtchn", "xen-gntalloc", "fuse"];
/// What a node needs to read its software on demand, and to have disks. Each is a module, and a
/// text that a kernel has if it is built in.
const FOR_SOFTWARE: [(&str, &str); 3] = [
    ("xen-blkfront", "blkfront"),
    ("erofs", "erofs_inode"),
    ("overlay", "ovl_inode"),
];
const FOR_DISKS: [(&str, &str); 2] = [("xen-blkfront", "blkfront"), ("ext4", "ext4_inode_cache")];
/// Both file systems may ask for it, though neither depends on it.
const CHECKSUM_MODULE: &str = "crc32c_generic";
const MAX_MIB: u64 = 1024;
const ELF_MAGIC: &[u8] = b"\x7fELF";

pub struct Kernel {
    pub image: Vec<u8>,
    pub folder: ModuleFolder,
}

impl Kernel {
    fn has_all(&self, drivers: &[(&str, &str)]) -> bool {
        let is_built_in = |text: &str| memmem::find(&self.image, text.as_bytes()).is_some();
        let mut drivers = drivers.iter();
        drivers.all(|(module, text)| self.folder.has(module) || is_built_in(text))
    }

    pub fn can_read_on_demand(&self) -> bool {
        self.has_all(&FOR_SOFTWARE)
    }

    pub fn can_have_disks(&self) -> bool {
        self.has_all(&FOR_DISKS)
    }
}

/// The modules that a node boots with, in the order in which it must load them.
pub fn boot_modules(
    folder: &ModuleFolder,
    reads_on_demand: bool,
    has_disks: bool,
) -> Result<Vec<Module>, SoftwareError> {
    let mut names = vec![match folder.has(CARD_DRIVER) {
        true => CARD_DRIVER,
        false => STOCK_DRIVER,
    }];
    names.extend(MODULES);
    for (is_needed, drivers) in [
        (reads_on_demand, &FOR_SOFTWARE[..]),
        (has_disks, &FOR_DISKS),
    ] {
        if is_needed {
            names.push(CHECKSUM_MODULE);
            names.extend(drivers.iter().map(|(module, _)| module));
        }
    }
    folder.with_needs(&names)
}

pub fn read(file: &Path) -> Result<Kernel, SoftwareError> {
    let refuse =
        |cause: &str| SoftwareError::BadInput(format!("the kernel {} {cause}", file.display()));
    let bytes = File::open(file).and_then(|opened| read_decompressed(opened, MAX_MIB));
    let bytes = bytes.at("read", file)?;
    let image = match payload(&bytes) {
        _ if bytes.starts_with(ELF_MAGIC) => bytes,
        Some(payload) => unpack(payload)
            .map_err(|error| refuse(&format!("has a damaged payload: {error}")))?
            .unwrap_or(bytes),
        None if setup_banner(&bytes).is_some() => return Err(refuse("is cut off")),
        None => {
            return Err(refuse(&format!(
                "is neither a bzImage nor a vmlinux, {ACCEPTED_COMPRESSIONS}"
            )));
        }
    };
    // Nothing can be told of a kernel that is still packed.
    let lacks = |text: &str| {
        image.starts_with(ELF_MAGIC) && memmem::find(&image, text.as_bytes()).is_none()
    };
    if lacks("xen-3.0") {
        return Err(refuse("was built without CONFIG_XEN_PV"));
    }
    let release = release(&image).ok_or_else(|| refuse("does not say which Linux it is"))?;
    let folder = Path::new("lib/modules").join(release);
    // Beside /boot, be that the host's or that of an unpacked package.
    let real = fs::canonicalize(file).at("read", file)?;
    let found = real
        .ancestors()
        .map(|root| root.join(&folder))
        .find(|folder| folder.is_dir());
    let all_modules = found.as_deref().map(ModuleFolder::open).unwrap_or_default();
    // A damaged module is refused before anything is built.
    boot_modules(&all_modules, false, false)?;
    if !all_modules.has("xen-gntalloc") && lacks("xen/gntalloc") {
        return Err(refuse(&match found {
            Some(folder) => format!(
                "needs the module xen-gntalloc, which is not in {}",
                folder.display()
            ),
            None => format!(
                "needs its modules; put them in {} beside its folder, or in /",
                folder.display()
            ),
        }));
    }
    Ok(Kernel {
        image,
        folder: all_modules,
    })
}

/// The memory that it takes in a node. One that is still packed says so in its header.
pub fn loaded_bytes(image: &[u8]) -> u64 {
    header_field(image, 0x260, 4).unwrap_or(0).max(image.len()) as u64
}

/// As `uname -r` prints it.
fn release(image: &[u8]) -> Option<&str> {
    const PREFIX: &[u8] = b"Linux version ";
    let banner = if image.starts_with(ELF_MAGIC) {
        let is_banner = |at: &[u8]| at.starts_with(PREFIX) && at[PREFIX.len()].is_ascii_digit();
        &image[image.windows(PREFIX.len() + 1).position(is_banner)? + PREFIX.len()..]
    } else {
        setup_banner(image)?
    };
    let word = banner.split(|byte| !byte.is_ascii_graphic()).next()?;
    str::from_utf8(word).ok().filter(|word| !word.is_empty())
}

/// The little-endian number of `bytes` bytes at `offset` in a bzImage's set-up header.
fn header_field(image: &[u8], offset: usize, bytes: usize) -> Option<usize> {
    let field = image
        .get(offset..offset + bytes)
        .filter(|_| image.get(0x202..0x206) == Some(b"HdrS"))?;
    Some(
        field
            .iter()
            .rev()
            .fold(0, |number, &byte| number << 8 | usize::from(byte)),
    )
}

fn payload(image: &[u8]) -> Option<&[u8]> {
    let start = (header_field(image, 0x1f1, 1)? + 1) * 512 + header_field(image, 0x248, 4)?;
    image.get(start..start + header_field(image, 0x24c, 4)?)
}

fn setup_banner(image: &[u8]) -> Option<&[u8]> {
    image.get(0x200 + header_field(image, 0x20e, 2)?..)
}

/// None leaves it to Xen's tools, which know more compressions than we do, but are slow under QEMU.
fn unpack(payload: &[u8]) -> io::Result<Option<Vec<u8>>> {
    // A payload ends with its unpacked length, which only gzip has as part of its own format.
    let Some((before_length, length)) = payload.split_last_chunk() else {
        return Err(io::Error::other("it is empty"));
    };
    let packed = match Compression::of(payload) {
        None => return Ok(None),
        Some(Compression::Gzip) => payload,
        Some(_) => before_length,
    };
    let image = read_decompressed(packed, MAX_MIB)?;
    if image.len() as u64 != u64::from(u32::from_le_bytes(*length)) {
        return Err(io::Error::other("it is not as long as it says"));
    }
    if !image.starts_with(ELF_MAGIC) {
        return Err(io::Error::other("it holds no vmlinux"));
    }
    Ok(Some(image))
}
