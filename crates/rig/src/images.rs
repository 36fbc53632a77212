//! Puts together the root file systems of Dom0 and the nodes for one run.

use std::path::{Path, PathBuf};
use std::process::Command;

use vtsim_plan::{Image, PROGRAM_DIR, Plan};
use vtsim_protocol::daemon::BootFiles;

use crate::Rig;
use crate::archive::Archive;
use crate::error::{AtPath, RigError};
use crate::libraries::add_program;

const MIB: u64 = 1 << 20;
/// What a node needs for its kernel, BusyBox and the agent.
const BASE_MIB: u64 = 44;
const GUEST_KERNEL: &str = "/vtsim/vmlinux";

/// What to add to Dom0, for looking at a rig from the inside.
#[derive(Clone, Debug, Default)]
pub struct Dom0Extras {
    /// A shell script that starts along with the daemon. It prints to the rig's console.
    pub script: Option<String>,
    pub programs: Vec<PathBuf>,
}

#[derive(Clone, Debug)]
pub struct Staged {
    pub dom0_initramfs: PathBuf,
    /// One for each of the plan's images.
    pub boot_files: Vec<BootFiles>,
}

impl Rig {
    /// Writes the images for `plan` into `folder`.
    pub fn stage(
        &self,
        plan: &Plan,
        folder: &Path,
        extras: &Dom0Extras,
    ) -> Result<Staged, RigError> {
        let base = self.base()?;
        let mut dom0 = self.dom0(base.clone(), extras)?;
        let mut boot_files = Vec::new();
        for (index, image) in plan.images.iter().enumerate() {
            let archive = self.node(base.clone(), image)?;
            let name = format!("image{index}.cpio");
            let initramfs = Path::new("/vtsim").join(&name);
            archive.write(&folder.join(&name))?;
            dom0.copy(&initramfs, &folder.join(&name));
            boot_files.push(BootFiles {
                kernel: GUEST_KERNEL.into(),
                initramfs,
            });
        }
        let dom0_initramfs = folder.join("dom0.cpio");
        dom0.write(&dom0_initramfs)?;
        Ok(Staged {
            dom0_initramfs,
            boot_files,
        })
    }

    fn debian_libraries(&self) -> [PathBuf; 2] {
        ["lib", "usr/lib"].map(|lib| self.debian_root.join(lib).join("x86_64-linux-gnu"))
    }

    /// BusyBox with a link for each applet.
    fn base(&self) -> Result<Archive, RigError> {
        let mut archive = Archive::root();
        let busybox = self.debian_root.join("bin/busybox");
        let applets = Command::new(&busybox)
            .arg("--list")
            .output()
            .at("run", &busybox)?;
        for applet in String::from_utf8_lossy(&applets.stdout).lines() {
            archive.link(Path::new("/bin").join(applet), "busybox");
        }
        add_program(
            &mut archive,
            "/bin/busybox",
            &busybox,
            &self.debian_libraries(),
        )?;
        archive.text(
            "/etc/passwd",
            "root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/false\n",
        );
        archive.text("/etc/group", "root:x:0:\nnogroup:x:65534:\n");
        Ok(archive)
    }

    fn node(&self, mut archive: Archive, image: &Image) -> Result<Archive, RigError> {
        archive.copy("/init", &self.agent);
        add_user_programs(&mut archive, &image.programs)?;
        Ok(archive)
    }

    fn dom0(&self, mut archive: Archive, extras: &Dom0Extras) -> Result<Archive, RigError> {
        let libraries = self.debian_libraries();
        for program in [
            "usr/lib/xen-4.17/bin/xen-init-dom0",
            "usr/lib/xen-4.17/bin/xenstored",
            "usr/lib/xen-4.17/bin/xl",
            "usr/bin/xenstore-write",
            "usr/sbin/nft",
        ] {
            let source = self.debian_root.join(program);
            let path = Path::new("/usr/sbin").join(source.file_name().unwrap_or_default());
            add_program(&mut archive, path, &source, &libraries)?;
        }
        add_program(
            &mut archive,
            "/usr/sbin/nnc-daemon",
            &self.daemon,
            &libraries,
        )?;
        add_user_programs(&mut archive, &extras.programs)?;
        for folder in [
            "/run/xen",
            "/run/xenstored",
            "/var/lib/xen",
            "/var/lock",
            "/var/log/xen",
        ] {
            archive.folder(folder);
        }
        archive.text("/init", include_str!("../dom0/init"));
        archive.text(
            "/etc/xen/scripts/vif-vtsim",
            include_str!("../dom0/vif-vtsim"),
        );
        archive.text("/etc/xen/xl.conf", "autoballoon=\"off\"\n");
        archive.copy(GUEST_KERNEL, &self.kernel);
        if let Some(script) = &extras.script {
            archive.text("/vtsim/script", script);
        }
        Ok(archive)
    }
}

fn add_user_programs(archive: &mut Archive, programs: &[PathBuf]) -> Result<(), RigError> {
    programs.iter().try_for_each(|program| {
        let path = Path::new(PROGRAM_DIR).join(program.file_name().unwrap_or_default());
        add_program(archive, path, program, &[])
    })
}

/// A kernel holds the archive and its contents at once while it unpacks.
fn check_memory(plan: &Plan, image: usize, file_bytes: u64) -> Result<(), RigError> {
    let needed_mib = BASE_MIB + (2 * file_bytes).div_ceil(MIB);
    let mut users = plan.nodes.iter().filter(|node| node.image == image);
    match users.find(|node| u64::from(node.memory_mib) < needed_mib) {
        None => Ok(()),
        Some(node) => Err(RigError::BadInput(format!(
            "node {} has {} MiB, too little for its programs; write memory = \"{needed_mib}MiB\" or more",
            node.name, node.memory_mib
        ))),
    }
}

/// Checks that every program can go into a node, without building anything.
pub fn check_programs(plan: &Plan) -> Result<(), RigError> {
    for (index, image) in plan.images.iter().enumerate() {
        let mut archive = Archive::default();
        add_user_programs(&mut archive, &image.programs)?;
        check_memory(plan, index, archive.unpacked_bytes()?)?;
    }
    Ok(())
}
