//! Puts together the root file systems of Dom0 and the nodes for one run.

use std::fs;
use std::path::{Path, PathBuf};

use vtsim_plan::{FALLBACK_PROGRAM_DIR, Kernel, PROGRAM_DIR, Plan};
use vtsim_protocol::daemon::BootFiles;
use vtsim_protocol::modules::MODPROBE;

use crate::archive::{Archive, Content};
use crate::builder::Builder;
use crate::error::{AtPath, BuildError};
use crate::files::{list, read_text};
use crate::modules::ModuleFolder;
use crate::parts::Parts;
use crate::software::libraries::GNU_LOADER;
use crate::software::{self, Software};

/// Where Dom0's tools look for their libraries, as `recipes/userland.sh` has told them.
const DOM0_LIBRARIES: &str = "/usr/lib/dom0";
/// Where the rig's own loader looks.
const DEBIAN_LIBRARIES: &str = "/usr/lib/x86_64-linux-gnu";

/// What to add to Dom0, for looking at a rig from the inside.
#[derive(Clone, Debug, Default)]
pub struct Dom0Extras {
    /// A shell script that starts along with the daemon. It prints to the rig's console.
    pub script: Option<String>,
    pub programs: Vec<PathBuf>,
}

/// Writes the files that each of the plan's images boots from into `folder`, and finds its modules.
pub fn stage_nodes(
    builder: &Builder,
    parts: &Parts,
    plan: &Plan,
    folder: &Path,
) -> Result<(Vec<BootFiles>, Vec<ModuleFolder>), BuildError> {
    let (mut boot_files, mut modules) = (Vec::new(), Vec::new());
    for (index, image) in plan.images.iter().enumerate() {
        let mut software = Software::read(image)?;
        if image.kernel == Some(Kernel::Debian) {
            software.add_kernel(&builder.debian_kernel()?)?;
        }
        modules.push(
            software
                .modules
                .take()
                .unwrap_or_else(|| ModuleFolder::open(&parts.modules)),
        );
        let mut files = BootFiles {
            kernel: parts.kernel.clone(),
            initramfs: folder.join(format!("image{index}.cpio")),
        };
        if let Some(kernel) = software.kernel.take() {
            files.kernel = folder.join(format!("kernel{index}"));
            fs::write(&files.kernel, kernel).at("write", &files.kernel)?;
        }
        node(parts, software)?.write(&files.initramfs)?;
        boot_files.push(files);
    }
    Ok((boot_files, modules))
}

/// Writes Dom0's initramfs to `file`, with the boot files in it, and changes their paths to match.
pub fn stage_dom0(
    parts: &Parts,
    boot_files: &mut [BootFiles],
    extras: &Dom0Extras,
    file: &Path,
) -> Result<(), BuildError> {
    let mut archive = base(parts)?;
    let mut programs = [vec![parts.daemon.clone()], list(&parts.dom0_tools)?].concat();
    if extras.script.is_some() {
        programs.push(parts.nsx_call.clone());
        programs.extend(list(&parts.script_tools)?);
    }
    for (folder, files) in [
        ("/usr/sbin", programs),
        (DOM0_LIBRARIES, list(&parts.libraries)?),
    ] {
        for file in files {
            let name = file.file_name().unwrap_or_default();
            archive.copy(Path::new(folder).join(name), &file)?;
        }
    }
    archive.merge(software::programs(&extras.programs)?, true);
    for folder in [
        "/run/xen",
        "/run/xenstored",
        "/var/lib/xen",
        "/var/lock",
        "/var/log/xen",
    ] {
        archive.add(folder, Content::Folder);
    }
    archive.text("/init", include_str!("../dom0/init"));

    archive.text("/etc/xen/xl.conf", "autoballoon=\"off\"\n");
    if let Some(script) = &extras.script {
        archive.text("/vtsim/script", script);
    }
    for path in boot_files
        .iter_mut()
        .flat_map(|files| [&mut files.kernel, &mut files.initramfs])
    {
        let inside = Path::new("/vtsim").join(path.file_name().unwrap_or_default());
        archive.copy(&inside, path)?;
        *path = inside;
    }
    archive.write(file)
}

/// What Dom0 and an ordinary node start from.
fn base(parts: &Parts) -> Result<Archive, BuildError> {
    let mut archive = Archive::default();
    archive.complete_skeleton();
    add_busybox(parts, &mut archive, "/bin")?;
    Ok(archive)
}

fn add_busybox(parts: &Parts, archive: &mut Archive, folder: &str) -> Result<(), BuildError> {
    for applet in read_text(&parts.applets)?.lines() {
        archive.add(
            Path::new(folder).join(applet),
            Content::Link("busybox".into()),
        );
    }
    for (path, text) in [
        (
            "/etc/passwd",
            "root:x:0:0::/root:/bin/sh\nwww-data:x:33:33::/:/bin/false\nnobody:x:65534:65534::/:/bin/false\n",
        ),
        (
            "/etc/group",
            "root:x:0:\nwww-data:x:33:\nnogroup:x:65534:\n",
        ),
    ] {
        archive.add_missing(path, Content::Bytes(text.as_bytes().into()));
    }
    archive.copy(Path::new(folder).join("busybox"), &parts.busybox)
}

/// For a dynamic program among a node's `files`, which brings no libraries.
fn add_c_library(parts: &Parts, archive: &mut Archive) -> Result<(), BuildError> {
    archive.copy(GNU_LOADER, &parts.libraries.join("ld-linux-x86-64.so.2"))?;
    for name in ["libc.so.6", "libresolv.so.2"] {
        let path = Path::new(DEBIAN_LIBRARIES).join(name);
        archive.copy(path, &parts.libraries.join(name))?;
    }
    Ok(())
}

fn node(parts: &Parts, software: Software) -> Result<Archive, BuildError> {
    let has_own_root = software.rootfs.is_some();
    let mut archive = match software.rootfs {
        None => base(parts)?,
        // Its own programs must stay, so here BusyBox comes last on PATH.
        Some(mut archive) => {
            archive.complete_skeleton();
            add_busybox(parts, &mut archive, FALLBACK_PROGRAM_DIR)?;
            archive.add_missing(
                "/bin/sh",
                Content::Link(Path::new(FALLBACK_PROGRAM_DIR).join("sh")),
            );
            archive
        }
    };
    archive.merge(software.programs, !has_own_root);
    if !has_own_root && !software.files.is_empty() && !archive.has(GNU_LOADER) {
        add_c_library(parts, &mut archive)?;
    }
    archive.merge(software.files, true);
    archive.copy("/init", &parts.agent)?;
    archive.add(MODPROBE, Content::Link("/init".into()));
    // Modules that the user has brought need the modprobe that reads them.
    if !archive.has("/lib/modules") {
        for folder in [PROGRAM_DIR, "/sbin"]
            .into_iter()
            .take(if has_own_root { 1 } else { 2 })
        {
            archive.add(
                Path::new(folder).join("modprobe"),
                Content::Link("/init".into()),
            );
        }
    }
    Ok(archive)
}
