//! Completes a plan's nodes with what only their software can tell.

use vtsim_plan::{
    Account, Container, ContainerSource, DEFAULT_PATH, ENTRYPOINT, FALLBACK_PROGRAM_DIR, Image,
    Node, NodeId, PROGRAM_DIR, Plan,
};

use crate::container::{self, Config};
use crate::erofs::read_file;
use crate::error::SoftwareError;
use crate::images::DEFAULT_ACCOUNTS;
use crate::kernel::Kernel;
use crate::memory::Footprint;
use crate::software::Software;

/// Checks that the users' software can go into its nodes, without building anything, and gives
/// memory to each node whose scenario gave it none. Doubts about the software join the plan's notes.
pub fn fit_nodes(plan: &mut Plan) -> Result<(), SoftwareError> {
    for (index, image) in plan.images.iter().enumerate() {
        let (mut software, is_whole) =
            read_what_is_here(image).map_err(|error| SoftwareError::BadInput(error.to_string()))?;
        let footprint = Footprint::of(image, &software);
        let (kernel, mut notes) = (
            software.kernel.as_ref(),
            std::mem::take(&mut software.notes),
        );
        let reads_on_demand = image.has_software() && kernel.is_none_or(Kernel::can_read_on_demand);
        let can_have_disks = kernel.is_none_or(Kernel::can_have_disks);
        let nodes = (0..).map(NodeId).zip(&mut plan.nodes);
        for (id, node) in nodes.filter(|(_, node)| node.image == index) {
            node.reads_on_demand = reads_on_demand;
            if let Some((config, digest)) = &software.container {
                take_config(node, image, config, digest);
                if node.run.is_none() && node.services.is_empty() {
                    notes.push(format!(
                        "the image of node {} has no entry point or command, so nothing runs there",
                        node.name
                    ));
                }
            }
            let named_interfaces = plan.network.interfaces_of(id).skip(1).count() as u64;
            let checked = check_disks(node, can_have_disks)
                .and_then(|()| {
                    if is_whole {
                        check_user(node, &software)
                    } else {
                        Ok(())
                    }
                })
                .and_then(|()| fit_memory(node, &footprint, named_interfaces));
            checked
                .map_err(|cause| SoftwareError::BadInput(format!("node {} {cause}", node.name)))?;
        }
        // Images may share a root.
        notes.retain(|note| !plan.notes.contains(note));
        plan.notes.extend(notes);
    }
    Ok(())
}

/// An image that has not been pulled is left out, so that the rest can be checked with no network.
/// The flag says whether all was here.
fn read_what_is_here(image: &Image) -> Result<(Software, bool), SoftwareError> {
    match &image.container {
        Some(ContainerSource::Registry(reference)) if !container::is_pulled(reference) => {
            let mut software = Software::read(&Image {
                container: None,
                ..image.clone()
            })?;
            software.notes.push(format!(
                "docker://{reference} was not checked; a run or `vtctl pull` will fetch it"
            ));
            Ok((software, false))
        }
        _ => Ok((Software::read(image)?, true)),
    }
}

/// What the scenario says goes before what the image says.
fn take_config(node: &mut Node, image: &Image, config: &Config, digest: &str) {
    let defaults = [("PATH", DEFAULT_PATH), ("HOSTNAME", &node.name)];
    let defaults = defaults.map(|(name, value)| (name.to_owned(), value.to_owned()));
    for (name, value) in config.env.iter().cloned().chain(defaults) {
        node.env.entry(name).or_insert(value);
    }
    if let Some(path) = node.env.get_mut("PATH") {
        let has_programs = path.split(':').any(|folder| folder == PROGRAM_DIR);
        if !image.programs.is_empty() && !has_programs {
            *path = format!("{PROGRAM_DIR}:{path}");
        }
        *path = format!("{path}:{FALLBACK_PROGRAM_DIR}");
    }
    node.user = node.user.take().or(config.user.clone());
    node.workdir = node.workdir.take().or_else(|| {
        let folder = config.workdir.as_ref()?;
        Some(format!("/{}", folder.trim_start_matches('/')))
    });
    let has_command = !config.entrypoint.is_empty() || !config.command.is_empty();
    if node.run.is_none() && node.services.is_empty() && has_command {
        node.services.push(format!("exec {ENTRYPOINT}"));
    }
    node.container = Some(Container {
        digest: digest.into(),
        entrypoint: config.entrypoint.clone(),
        command: config.command.clone(),
        healthcheck: config.healthcheck.clone(),
    });
}

fn check_disks(node: &Node, can_have_disks: bool) -> Result<(), String> {
    match node.disks.is_empty() || can_have_disks {
        true => Ok(()),
        false => Err(
            "has disks, and its kernel lacks ext4 or Xen's block driver, or their modules".into(),
        ),
    }
}

/// A `setup` may yet add the user.
fn check_user(node: &Node, software: &Software) -> Result<(), String> {
    let Some(user) = node.user.as_ref().filter(|_| node.setup.is_none()) else {
        return Ok(());
    };
    let [passwd, group] = DEFAULT_ACCOUNTS.map(|(path, default)| {
        let mut archives = [Some(&software.files), software.rootfs.as_ref()]
            .into_iter()
            .flatten();
        let bytes = archives.find_map(|archive| read_file(archive, path));
        String::from_utf8_lossy(&bytes.unwrap_or(default.into())).into_owned()
    });
    Account::find(user, &passwd, &group)
        .map(drop)
        .map_err(|cause| {
            format!("cannot run as {user:?}: {cause}; give a number, or add it in `setup`")
        })
}

fn fit_memory(node: &mut Node, footprint: &Footprint, named_interfaces: u64) -> Result<(), String> {
    let memory = footprint.memory(node, named_interfaces);
    let mib = *node.memory_mib.get_or_insert(memory.default_mib);
    if mib >= memory.least_mib {
        return Ok(());
    }
    let needs = [
        (true, "its kernel"),
        (!node.reads_on_demand && footprint.has_files(), "files"),
        (named_interfaces > 0, "interfaces"),
        (!node.disks.is_empty(), "disks"),
    ];
    let needs: Vec<_> = needs
        .iter()
        .filter(|need| need.0)
        .map(|need| need.1)
        .collect();
    Err(format!(
        "has {mib} MiB, too little for {}; write memory = \"{}MiB\" or more",
        needs.join(" and "),
        memory.least_mib
    ))
}
