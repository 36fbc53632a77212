//! Makes a plan of a scenario, with what only the nodes' software can tell.

use std::collections::{BTreeMap, BTreeSet};
use std::iter;
use std::mem::take;

use vtsim_plan::{
    Account, Container, ContainerSource, DEFAULT_PATH, ENTRYPOINT, FALLBACK_PROGRAM_DIR, Guest,
    Image, Node, PROGRAM_DIR, Plan, STOP_SIGNAL_VARIABLE, Scenario, Scheduler, heap_mib,
};

use crate::accounts::{self, GROUP, PASSWD};
use crate::container::{self, Config};
use crate::erofs::read_file;
use crate::error::SoftwareError;
use crate::kernel::Kernel;
use crate::memory::{Footprint, Needs, SPARE_MIB, SPARE_MIB_ON_HOST};
use crate::software::Software;

/// Checks that the users' software can go into its nodes, without building anything, and gives
/// memory to each node whose scenario gave it none. Doubts about the software join the notes.
pub fn fit(scenario: Scenario, scheduler: Scheduler) -> Result<Plan, SoftwareError> {
    fit_with_spare(scenario, scheduler, SPARE_MIB)
}

/// The same for a Xen host, where a node takes all the memory that it is given.
pub fn fit_to_host(scenario: Scenario, scheduler: Scheduler) -> Result<Plan, SoftwareError> {
    fit_with_spare(scenario, scheduler, SPARE_MIB_ON_HOST)
}

fn fit_with_spare(
    mut scenario: Scenario,
    scheduler: Scheduler,
    spare_mib: u64,
) -> Result<Plan, SoftwareError> {
    let mut fitted = BTreeMap::new();
    let (mut nodes, mut all_notes) = (take(&mut scenario.nodes), take(&mut scenario.notes));
    let mut known_notes = BTreeSet::from_iter(all_notes.clone());
    for (image, groups) in scenario.groups_by_image() {
        let (mut software, is_whole) =
            read_what_is_here(image).map_err(|error| SoftwareError::BadInput(error.to_string()))?;
        let footprint = Footprint::of(image, &software);
        let (mut notes, kernel) = (take(&mut software.notes), software.kernel.as_ref());
        let reads_on_demand = image.has_software() && kernel.is_none_or(Kernel::can_read_on_demand);
        for (group, &id) in groups
            .into_iter()
            .flat_map(|group| iter::repeat(group).zip(&group.members))
        {
            let node = &mut nodes[id.index()];
            // A group's members have the same commands and the same user.
            let is_first = id == group.members[0];
            let container = software.container.as_ref();
            let container =
                container.map(|(config, digest)| take_config(node, image, config, digest));
            if is_first && container.is_some() && node.run.is_none() && node.services.is_empty() {
                notes.push(format!(
                    "the image of node {} has no entry point or command, so nothing runs there",
                    group.name
                ));
            }
            let needs = Needs {
                spare_mib,
                reads_on_demand,
                has_disks: !node.disks.is_empty(),
                heap_mib: heap_of(node, container.as_ref()),
                vcpus: group.vcpus,
                named_interfaces: scenario.network.interfaces_of(id).skip(1).count() as u64,
            };
            let memory_mib = check_disks(node, kernel.is_none_or(Kernel::can_have_disks))
                .and_then(|()| {
                    if is_whole && is_first {
                        check_user(node, &software)
                    } else {
                        Ok(())
                    }
                })
                .and_then(|()| footprint.memory_mib(group.memory_mib, &needs))
                .map_err(|cause| SoftwareError::BadInput(format!("node {} {cause}", node.name)))?;
            let guest = Guest {
                name: node.name.clone(),
                memory_mib,
                vcpus: group.vcpus,
                kernel_args: group.kernel_args.clone(),
                reads_on_demand,
                disks_mib: node.disks.iter().map(|disk| disk.size_mib).collect(),
            };
            fitted.insert(id, (guest, container));
        }
        // Images may share a root.
        notes.retain(|note| known_notes.insert(note.clone()));
        all_notes.extend(notes);
    }
    (scenario.nodes, scenario.notes) = (nodes, all_notes);
    let (guests, containers) = fitted.into_values().unzip();
    Ok(Plan {
        scenario,
        scheduler,
        guests,
        containers,
    })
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
fn take_config(node: &mut Node, image: &Image, config: &Config, digest: &str) -> Container {
    let defaults = [("PATH", DEFAULT_PATH), ("HOSTNAME", &node.name)];
    let defaults = defaults.map(|(name, value)| (name.to_owned(), value.to_owned()));
    let stop_signal = config.stop_signal.clone();
    let stop_signal = stop_signal.map(|signal| (STOP_SIGNAL_VARIABLE.into(), signal));
    for (name, value) in config
        .env
        .iter()
        .cloned()
        .chain(defaults)
        .chain(stop_signal)
    {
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
    Container {
        digest: digest.into(),
        entrypoint: config.entrypoint.clone(),
        command: config.command.clone(),
        healthcheck: config.healthcheck.clone(),
    }
}

/// The largest that its scripts, its variables or its image's command ask for.
fn heap_of(node: &Node, container: Option<&Container>) -> u64 {
    let of_image = container
        .iter()
        .flat_map(|it| it.entrypoint.iter().chain(&it.command));
    let scripts = node.setup.iter().chain(&node.run).chain(&node.services);
    let texts = scripts.chain(node.env.values()).chain(of_image);
    texts.map(|text| heap_mib(text)).max().unwrap_or(0)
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
    let [passwd, group] = [PASSWD, GROUP].map(|path| match read_file(&software.files, path) {
        Some(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
        None => accounts::file(path, software.rootfs.as_ref(), &software.programs),
    });
    Account::find(user, &passwd, &group)
        .map(drop)
        .map_err(|cause| {
            format!("cannot run as {user:?}: {cause}; give a number, or add it in `setup`")
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn guests(keys: &str) -> Vec<Guest> {
        let text = format!("[[node]]\nname = 'a'\n{keys}");
        let scenario = vtsim_scenario::parse(&text, "s.toml".as_ref()).unwrap();
        fit(scenario, Scheduler::Nsx).unwrap().guests
    }

    #[test]
    fn only_a_disks_size_is_part_of_the_guest() {
        let plain = guests("disks = { '/a' = '8MiB' }");
        let other = "user = 'nobody'\nworkdir = '/x'\nclock = { drift = '1%' }\n\
                     disks = { '/b' = { size = '8MiB', latency = '1s', save = true } }";
        assert_eq!(guests(other), plain);
        assert_ne!(guests("disks = { '/a' = '9MiB' }"), plain);
    }

    #[test]
    fn a_rig_on_the_netfilter_path_has_lower_limits_than_a_scenario() {
        let text =
            "[[node]]\nname = 'a'\ncount = 9000\n[[node]]\nname = 'b'\ncount = 1000\nvcpus = 5";
        let scenario = vtsim_scenario::parse(text, "s.toml".as_ref()).unwrap();
        let plan = fit(scenario, Scheduler::Nsx).unwrap();
        let ids = plan.node_ids();
        assert_eq!(plan.check_netfilter_rig(&ids[..1000]), Ok(()));
        for (present, cause) in [
            (
                &ids[..1001],
                "1001 nodes, and the netfilter data path allows 1000",
            ),
            (
                &ids[9000..],
                "5000 vCPUs, and the netfilter data path allows 4000",
            ),
        ] {
            let error = plan.check_netfilter_rig(present).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }

    #[test]
    fn the_default_memory_holds_the_heap_that_a_command_asks_for() {
        let memory = |keys: &str| guests(keys)[0].memory_mib;
        assert_eq!(memory("run = 'java -Xss8m'"), 128);
        assert_eq!(memory("env = { JAVA_OPTS = '-Xmx1g' }"), 1536);
        assert_eq!(memory("services = ['java -Xmx1g']\nmemory = '99MiB'"), 99);
    }
}
