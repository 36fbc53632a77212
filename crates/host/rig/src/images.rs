//! Puts together the root file systems of Dom0 and the nodes for one run.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use vtsim_plan::{FALLBACK_PROGRAM_DIR, Plan};
use vtsim_protocol::daemon::BootFiles;

use crate::archive::{Archive, Content};
use crate::error::{AtPath, BuildError};
use crate::parts::{BUSYBOX, DOM0_PROGRAMS, Parts};
use crate::software::libraries::add_program;
use crate::software::{self, Software};

/// What to add to Dom0, for looking at a rig from the inside.
#[derive(Clone, Debug, Default)]
pub struct Dom0Extras {
    /// A shell script that starts along with the daemon. It prints to the rig's console.
    pub script: Option<String>,
    pub programs: Vec<PathBuf>,
}

/// Writes the files that each of the plan's images boots from into `folder`.
pub fn stage_nodes(
    parts: &Parts,
    plan: &Plan,
    folder: &Path,
) -> Result<Vec<BootFiles>, BuildError> {
    let mut boot_files = Vec::new();
    for (index, image) in plan.images.iter().enumerate() {
        let mut software = Software::read(image)?;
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
    Ok(boot_files)
}

/// Writes Dom0's initramfs to `file`, with the boot files in it, and changes their paths to match.
pub fn stage_dom0(
    parts: &Parts,
    boot_files: &mut [BootFiles],
    extras: &Dom0Extras,
    file: &Path,
) -> Result<(), BuildError> {
    let mut archive = base(parts)?;
    let libraries = parts.debian_libraries();
    let programs = DOM0_PROGRAMS.map(|program| parts.debian_root.join(program));
    for source in programs.iter().chain([&parts.daemon]) {
        add_program(
            &mut archive,
            Path::new("/usr/sbin").join(source.file_name().unwrap_or_default()),
            source,
            &libraries,
        )?;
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

/// What Dom0 and an ordinary node start from. It has the dynamic BusyBox, whose shell looks on
/// PATH before it looks among its own applets.
fn base(parts: &Parts) -> Result<Archive, BuildError> {
    let mut archive = Archive::default();
    archive.complete_skeleton();
    add_busybox(
        parts,
        &mut archive,
        &parts.debian_root.join(BUSYBOX),
        "/bin",
    )?;
    Ok(archive)
}

fn add_busybox(
    parts: &Parts,
    archive: &mut Archive,
    busybox: &Path,
    folder: &str,
) -> Result<(), BuildError> {
    let applets = Command::new(busybox)
        .arg("--list")
        .output()
        .at("run", busybox)?;
    if !applets.status.success() {
        return Err(BuildError::Machine(format!(
            "{} does not run ({})",
            busybox.display(),
            applets.status
        )));
    }
    for applet in String::from_utf8_lossy(&applets.stdout).lines() {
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
    add_program(
        archive,
        Path::new(folder).join("busybox"),
        busybox,
        &parts.debian_libraries(),
    )
}

fn node(parts: &Parts, software: Software) -> Result<Archive, BuildError> {
    let has_own_root = software.rootfs.is_some();
    let mut archive = match software.rootfs {
        None => base(parts)?,
        // Its own C library must stay, so here BusyBox is static and comes last on PATH.
        Some(mut archive) => {
            archive.complete_skeleton();
            add_busybox(
                parts,
                &mut archive,
                &parts.static_busybox,
                FALLBACK_PROGRAM_DIR,
            )?;
            archive.add_missing(
                "/bin/sh",
                Content::Link(Path::new(FALLBACK_PROGRAM_DIR).join("sh")),
            );
            archive
        }
    };
    archive.merge(software.programs, !has_own_root);
    archive.merge(software.files, true);
    archive.copy("/init", &parts.agent)?;
    Ok(archive)
}
