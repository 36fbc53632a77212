//! Puts together the root file systems of Dom0 and the nodes for one run.

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::fs;
use std::path::{Path, PathBuf};

use vtsim_plan::{FALLBACK_PROGRAM_DIR, Group, Image, Kernel, PROGRAM_DIR, Plan};
use vtsim_protocol::agent::{MODULE_DIR, OWN_DIR};
use vtsim_protocol::daemon::BootFiles;
use vtsim_protocol::modules::{MODPROBE, Module};
use vtsim_rig::files::{list, read_text};
use vtsim_rig::{AtPath, Builder, Parts};

use crate::archive::{Archive, Content, Entry};
use crate::erofs::{Erofs, Snapshots};
use crate::error::SoftwareError;
use crate::libraries::GNU_LOADER;
use crate::modules::ModuleFolder;
use crate::software::Software;
use crate::{accounts, kernel, programs, system_files};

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

/// What the nodes of a run start from.
#[derive(Default)]
pub struct Staged {
    /// For each node. Those that can boot from the same files have the same paths.
    pub boot_files: Vec<BootFiles>,
    /// These two are for each of the plan's images.
    pub modules: Vec<ModuleFolder>,
    pub software: Vec<Option<Erofs>>,
}

/// All that a node's boot files depend on. Software that is read on demand is no part of it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct BootKind {
    image: Image,
    reads_on_demand: bool,
    /// By name, in the order in which they are loaded.
    modules: Vec<String>,
}

/// Writes the files that the nodes boot from into `folder`.
pub fn stage_nodes(
    builder: &Builder,
    parts: &Parts,
    plan: &Plan,
    folder: &Path,
) -> Result<Staged, SoftwareError> {
    let (mut staged, mut snapshots) = (Staged::default(), Snapshots::default());
    let mut written = BTreeMap::<BootKind, BootFiles>::new();
    let mut of_nodes = BTreeMap::new();
    for (image, groups) in plan.scenario.groups_by_image() {
        let mut software = Software::read(image)?;
        let kernel = match image.kernel {
            Some(Kernel::Debian) => Some(kernel::read(&builder.debian_kernel()?)?),
            _ => software.kernel.take(),
        };
        let (kernel, modules) = kernel.map(|kernel| (kernel.image, kernel.folder)).unzip();
        let modules = modules.unwrap_or_else(|| ModuleFolder::open(&parts.modules));
        let guest_of = |group: &Group| &plan.guests[group.members[0].index()];
        let reads_on_demand = groups.iter().any(|group| guest_of(group).reads_on_demand);
        let (root, on_demand) = match reads_on_demand {
            true => {
                let root = root_on_demand(parts, software)?;
                (None, Some(Erofs::new(&root, &mut snapshots)?))
            }
            false => (Some(root_in_memory(parts, software)?), None),
        };
        for has_disks in [false, true] {
            let is_meant = |group: &&&Group| guest_of(group).disks_mib.is_empty() != has_disks;
            let mut groups = groups.iter().filter(is_meant).peekable();
            if groups.peek().is_none() {
                continue;
            }
            let needed = kernel::boot_modules(&modules, reads_on_demand, has_disks)?;
            let (kind, number) = (BootKind::of(image, reads_on_demand, &needed), written.len());
            let files = match written.entry(kind) {
                btree_map::Entry::Occupied(known) => known.into_mut(),
                btree_map::Entry::Vacant(new) => {
                    let mut files = BootFiles {
                        kernel: parts.kernel.clone(),
                        initramfs: folder.join(format!("image{number}.cpio")),
                    };
                    if let Some(kernel) = &kernel {
                        files.kernel = folder.join(format!("kernel{number}"));
                        fs::write(&files.kernel, kernel).at("write", &files.kernel)?;
                    }
                    initramfs(parts, root.clone(), needed)?.write(&files.initramfs)?;
                    new.insert(files)
                }
            };
            let members = groups.flat_map(|group| &group.members);
            of_nodes.extend(members.map(|&id| (id, files.clone())));
        }
        staged.modules.push(modules);
        staged.software.push(on_demand);
    }
    staged.boot_files = of_nodes.into_values().collect();
    Ok(staged)
}

/// A file system with the image's files, its programs, and all that those need.
pub fn stage_tools(image: &Image) -> Result<Erofs, SoftwareError> {
    let mut software = Software::read(image)?;
    software.programs.merge(software.files, false);
    Erofs::new(&software.programs, &mut Snapshots::default())
}

impl BootKind {
    fn of(image: &Image, reads_on_demand: bool, modules: &[Module]) -> Self {
        let kernel_alone = Image {
            kernel: image.kernel.clone(),
            ..Image::default()
        };
        Self {
            image: if reads_on_demand {
                kernel_alone
            } else {
                image.clone()
            },
            reads_on_demand,
            modules: modules.iter().map(|it| it.name.clone()).collect(),
        }
    }
}

/// Writes Dom0's initramfs to `file`, with the boot files in it, and changes their paths to match.
pub fn stage_dom0(
    parts: &Parts,
    boot_files: &mut [BootFiles],
    extras: &Dom0Extras,
    file: &Path,
) -> Result<(), SoftwareError> {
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
    let mut programs = programs::gather(&extras.programs)?;
    accounts::merge(&mut archive, &mut programs);
    archive.merge(programs, true);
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
    let mut copied = BTreeSet::new();
    for path in boot_files
        .iter_mut()
        .flat_map(|files| [&mut files.kernel, &mut files.initramfs])
    {
        let inside = Path::new("/vtsim").join(path.file_name().unwrap_or_default());
        if copied.insert(inside.clone()) {
            archive.copy(&inside, path)?;
        }
        *path = inside;
    }
    archive.write(file)
}

/// What Dom0 and an ordinary node start from.
fn base(parts: &Parts) -> Result<Archive, SoftwareError> {
    let mut archive = Archive::default();
    archive.complete_skeleton();
    add_busybox(parts, &mut archive, "/bin")?;
    Ok(archive)
}

fn add_busybox(parts: &Parts, archive: &mut Archive, folder: &str) -> Result<(), SoftwareError> {
    for applet in read_text(&parts.applets)?.lines() {
        archive.add(
            Path::new(folder).join(applet),
            Content::Link("busybox".into()),
        );
    }
    archive.copy(Path::new(folder).join("busybox"), &parts.busybox)
}

/// For a dynamic program among a node's `files`, which brings no libraries.
fn add_c_library(parts: &Parts, archive: &mut Archive) -> Result<(), SoftwareError> {
    archive.copy(GNU_LOADER, &parts.libraries.join("ld-linux-x86-64.so.2"))?;
    for name in ["libc.so.6", "libresolv.so.2"] {
        let path = Path::new(DEBIAN_LIBRARIES).join(name);
        archive.copy(path, &parts.libraries.join(name))?;
    }
    Ok(())
}

/// With no `root`, the node gets one after its boot, and keeps only [`OWN_DIR`].
fn initramfs(
    parts: &Parts,
    root: Option<Archive>,
    modules: Vec<Module>,
) -> Result<Archive, SoftwareError> {
    let reads_on_demand = root.is_none();
    let mut archive = root.unwrap_or_default();
    if reads_on_demand {
        archive.complete_skeleton();
        add_busybox(parts, &mut archive, FALLBACK_PROGRAM_DIR)?;
    }
    archive.add_missing(FALLBACK_PROGRAM_DIR, Content::Link("/bin".into()));
    archive.copy("/init", &parts.agent)?;
    if let Some(agent) = archive.get("/init").cloned() {
        archive.add(MODPROBE, agent);
    }
    for (order, module) in modules.into_iter().enumerate() {
        let path = format!("{MODULE_DIR}/{order:02}-{}", module.name);
        archive.add(path, Content::Bytes(module.bytes.into()));
    }
    Ok(archive)
}

fn root_in_memory(parts: &Parts, software: Software) -> Result<Archive, SoftwareError> {
    let has_own_root = software.rootfs.is_some();
    let mut archive = root(parts, software, base(parts)?)?;
    // Its own programs must stay, so here BusyBox comes last on PATH.
    if has_own_root {
        add_busybox(parts, &mut archive, FALLBACK_PROGRAM_DIR)?;
    }
    Ok(archive)
}

/// BusyBox stays in memory, so that a script starts as quickly as in any node.
fn root_on_demand(parts: &Parts, software: Software) -> Result<Archive, SoftwareError> {
    let mut base = base(parts)?;
    let busybox = Path::new(FALLBACK_PROGRAM_DIR).join("busybox");
    base.add("/bin/busybox", Content::Link(busybox));
    let mut archive = root(parts, software, base)?;
    for mount_point in [OWN_DIR, "/dev", "/proc", "/sys"] {
        if !archive.get(mount_point).is_some_and(Entry::is_folder) {
            archive.remove(Path::new(mount_point));
            archive.add(mount_point, Content::Folder);
        }
    }
    Ok(archive)
}

/// The user's software, on top of `base` unless it has a root of its own.
fn root(parts: &Parts, mut software: Software, base: Archive) -> Result<Archive, SoftwareError> {
    let has_own_root = software.rootfs.is_some();
    let mut archive = software.rootfs.unwrap_or(base);
    archive.complete_skeleton();
    accounts::merge(&mut archive, &mut software.programs);
    if software.container.is_some() {
        system_files::add_dockers(&mut archive);
    }
    system_files::add_missing(&mut archive);
    let shell = Path::new(FALLBACK_PROGRAM_DIR).join("sh");
    archive.add_missing("/bin/sh", Content::Link(shell));
    archive.merge(software.programs, !has_own_root);
    if !has_own_root && !software.files.is_empty() && !archive.has(GNU_LOADER) {
        add_c_library(parts, &mut archive)?;
    }
    archive.merge(software.files, true);
    // Modules that the user has brought need the modprobe that reads them.
    if !archive.has("/lib/modules") {
        for folder in [PROGRAM_DIR, "/sbin"]
            .into_iter()
            .take(if has_own_root { 1 } else { 2 })
        {
            archive.add(
                Path::new(folder).join("modprobe"),
                Content::Link(MODPROBE.into()),
            );
        }
    }
    Ok(archive)
}
