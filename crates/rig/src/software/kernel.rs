//! A user's kernel: unpacks it, and finds the modules that a node cannot do without.

use std::fs;
use std::io::{Cursor, Read};
use std::path::Path;

use crate::error::{AtPath, RigError};

/// The network device, and the two that the agent's channel needs.
const MODULES: [&str; 3] = ["xen-netfront", "xen-evtchn", "xen-gntalloc"];
const MAX_BYTES: u64 = 1 << 30;
const ELF_MAGIC: &[u8] = b"\x7fELF";

pub struct Kernel {
    pub image: Vec<u8>,
    /// By name. One that is not here must be built in.
    pub modules: Vec<(&'static str, Vec<u8>)>,
}

pub fn read(file: &Path) -> Result<Kernel, RigError> {
    let refuse = |cause: &str| RigError::BadInput(format!("the kernel {} {cause}", file.display()));
    let bytes = read_whole(file)?;
    let image = match payload(&bytes) {
        _ if bytes.starts_with(ELF_MAGIC) => bytes,
        // Xen's tools know more compressions than we do, but are slow under QEMU.
        Some(payload) => unpack(payload).unwrap_or(bytes),
        None => return Err(refuse("is neither a bzImage nor a vmlinux")),
    };
    let has = |text: &str| {
        image
            .windows(text.len())
            .position(|window| window == text.as_bytes())
    };
    if image.starts_with(ELF_MAGIC) && has("xen-3.0").is_none() {
        return Err(refuse("was built without CONFIG_XEN_PV"));
    }
    let banner = has("Linux version ")
        .map(|at| &image[at + "Linux version ".len()..])
        .or(setup_banner(&image));
    let release = banner
        .and_then(|text| text.split(|&byte| byte == b' ').next())
        .unwrap_or_default();
    let folder = Path::new("lib/modules").join(&*String::from_utf8_lossy(release));
    // Beside /boot, be that the host's or that of an unpacked package.
    let real = fs::canonicalize(file).at("read", file)?;
    let modules = match real
        .ancestors()
        .map(|root| root.join(&folder))
        .find(|folder| folder.is_dir())
    {
        Some(folder) => find_modules(&folder)?,
        None if image.starts_with(ELF_MAGIC) && has("xen/gntalloc").is_none() => {
            return Err(refuse(&format!(
                "needs its modules; put them in {} beside its folder, or in /",
                folder.display()
            )));
        }
        None => Vec::new(),
    };
    Ok(Kernel { image, modules })
}

fn read_whole(file: &Path) -> Result<Vec<u8>, RigError> {
    let mut bytes = Vec::new();
    vtsim_formats::open(file)
        .and_then(|content| content.take(MAX_BYTES).read_to_end(&mut bytes))
        .at("read", file)?;
    Ok(bytes)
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

/// A payload ends with its unpacked length, which only gzip has as part of its own format.
fn unpack(payload: &[u8]) -> Option<Vec<u8>> {
    let length = u32::from_le_bytes(*payload.last_chunk()?);
    let mut image = Vec::new();
    vtsim_formats::decompress(Cursor::new(payload))
        .ok()?
        .take(length.into())
        .read_to_end(&mut image)
        .ok()?;
    Some(image).filter(|image| image.starts_with(ELF_MAGIC))
}

fn find_modules(folder: &Path) -> Result<Vec<(&'static str, Vec<u8>)>, RigError> {
    let mut modules = Vec::new();
    for file in walkdir::WalkDir::new(folder).into_iter().flatten() {
        let name = file.file_name().to_string_lossy();
        if let Some(module) = MODULES
            .into_iter()
            .find(|module| name.starts_with(&format!("{module}.ko")))
        {
            modules.push((module, read_whole(file.path())?));
        }
    }
    Ok(modules)
}
