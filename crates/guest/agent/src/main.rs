//! Process 1 of a node. It configures the node, runs its commands and relays their output.
//!
//! It sets no periodic timer, so it never keeps an idle node from leaping. Called as
//! `modprobe`, or by a name such as `vt-assert`, it is that command instead.

mod accounts;
mod cards;
mod clock;
mod container;
mod copying;
mod cores;
mod devices;
mod dom0;
mod ffi;
mod foreground;
mod hosts;
mod limits;
mod modprobe;
mod module_relay;
mod network;
mod out;
mod output;
mod processes;
mod relay;
mod reports;
mod seeding;
mod services;
mod shortages;
mod supervisor;
mod sysctls;
mod terminal;
mod tools;
mod tty_writes;
mod volumes;
mod vt_assert;

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use nix::kmod::init_module;
use nix::mount::{MsFlags, mount};
use vtsim_protocol::agent::{END_MARK, FromAgent, MODULE_DIR, ToAgent};
use vtsim_protocol::storage::Volume;

use cards::{Cards, Driver};
use clock::TimeZero;
use dom0::Dom0;
use ffi::Priority;
use hosts::Hosts;
use module_relay::ModuleRelay;
use network::Network;
use out::Out;
use relay::Relay;
use volumes::TMPFS_LIMITS;

fn main() -> Result<ExitCode> {
    let words = std::env::args_os().map(|word| word.to_string_lossy().into_owned());
    match &words.collect::<Vec<_>>()[..] {
        [name, arguments @ ..] if Path::new(name).ends_with("modprobe") => {
            Ok(modprobe::main(arguments))
        }
        [name, arguments @ ..] if Path::new(name).ends_with(vt_assert::NAME) => {
            vt_assert::main(arguments)
        }
        [name, words @ ..] if Path::new(name).ends_with(vtsim_plan::WARN) => {
            vt_assert::warn(words).map(|()| ExitCode::SUCCESS)
        }
        [name, arguments @ ..] if name == tools::LOSETUP => {
            tools::losetup(arguments).map(|()| ExitCode::SUCCESS)
        }
        [name, arguments @ ..] if name == cores::HELPER => {
            cores::take_core(arguments).map(|()| ExitCode::SUCCESS)
        }
        [name, ..]
            if let Some(name) = container::COMMANDS
                .iter()
                .find(|it| Path::new(name).ends_with(it)) =>
        {
            container::process::main(name)
        }
        _ => init().map(|()| ExitCode::SUCCESS),
    }
}

/// Returning panics the kernel, which Dom0 sees as a halt.
fn init() -> Result<()> {
    if std::process::id() != 1 {
        bail!("this program only runs as process 1 of a vtsim node");
    }
    clock::set_date_of_boot()?;
    mount_file_systems()?;
    load_modules()?;
    let mut dom0 = Dom0::connect().context("cannot reach Dom0")?;
    serve(&mut dom0).or_else(|error| {
        dom0.send(&FromAgent::Failed(format!("{error:#}")))?;
        Err(error)
    })
}

fn serve(dom0: &mut Dom0) -> Result<()> {
    let ToAgent::Prepare(preparation) = dom0.wait_for_message()? else {
        bail!("Dom0's first message was not the preparation");
    };
    let is_whole = fs::read(END_MARK).is_ok_and(|mark| !mark.is_empty());
    ensure!(is_whole, "its files did not fit; give it more memory");
    fs::remove_file(END_MARK)?;
    let known_nodes = preparation.known_nodes;
    limits::raise(known_nodes).context("cannot raise the kernel's limits")?;
    let mut hosts = Hosts::write_first(preparation.hosts).context("cannot write /etc/hosts")?;
    // Threads inherit this. One that took a signal would hide it from the supervisor.
    supervisor::signals().thread_block()?;
    cores::serve(dom0.sender()).context("cannot take core files")?;
    let relay = Relay::start(dom0.sender()).context("cannot relay output")?;
    vt_assert::install();
    let mut out = Out::default();
    let mut modules = ModuleRelay::open().context("cannot serve modules")?;
    if preparation.is_template {
        clock::offer_cloning(dom0)?;
    }

    // From here on it may be a clone. Linux draws most of its secrets when it first needs them, so
    // the network has not been touched.
    let ToAgent::Setup(mut setup) = dom0.wait_for_message()? else {
        bail!("Dom0's second message was not the set-up");
    };
    seeding::part_from_template().context("cannot seed the kernel's random numbers")?;
    let driver = Driver::start(known_nodes).context("cannot reach the cards")?;
    devices::await_all(&setup)?;
    let network = Network::boot(&setup, known_nodes).context("cannot configure the network")?;
    let mut cards =
        Cards::open(driver, network.indexes.clone()).context("cannot reach the cards")?;
    if let Some(news) = cards.introduction()? {
        dom0.send(&FromAgent::Card(news))?;
    }
    loop {
        let zero = TimeZero::offer(dom0, &setup).context("cannot set the date")?;
        match dom0.wait_for_message()? {
            ToAgent::Configure {
                node,
                container,
                are_disks_new,
                hosts: other_hosts,
                aliases,
                has_out,
                start_date,
            } => {
                clock::change_date(&mut setup, start_date)?;
                let reads_on_demand = setup.volumes.contains(&Volume::Software);
                if reads_on_demand {
                    volumes::switch_root().context("cannot mount its software")?;
                    hosts::name_node(&setup.name)?;
                    hosts.adopt_root();
                }
                if reads_on_demand || other_hosts.is_some() {
                    hosts.write(other_hosts)?;
                }
                if let Some(container) = &container {
                    container::prepare(&node, container, &aliases)?;
                    modules
                        .serve_during(dom0, container::name_server::start)?
                        .context("cannot serve names")?;
                    relay.let_anyone_reopen();
                }
                if !node.disks.is_empty() {
                    match modules
                        .serve_during(dom0, || volumes::mount_disks(&node, are_disks_new))?
                    {
                        Err(error) if volumes::is_scenarios_mistake(&error) => {
                            return dom0.send(&FromAgent::Refused(format!("{error:#}")));
                        }
                        result => result?,
                    }
                }
                if has_out {
                    out.restore(dom0, &node)
                        .context("cannot get its /out back")?;
                }
                let configuration = node.configuration;
                network.configure(&configuration)?;
                if let Err(cause) =
                    modules.serve_during(dom0, || sysctls::set_all(&configuration.sysctls))?
                {
                    return dom0.send(&FromAgent::Refused(cause));
                }
                network.follow_default_qdisc(&configuration.sysctls)?;
            }
            ToAgent::Start {
                node,
                sent_tsc,
                links,
                start_date,
            } => {
                clock::change_date(&mut setup, start_date)?;
                let zero = zero.confirm(&setup, sent_tsc)?;
                if node.clock.offset.0 != 0 {
                    ffi::step_wall_clock(node.clock.offset.0).context("cannot set the date")?;
                }
                ffi::take_priority(Priority::Supervisor)?;
                cards.set_drift(node.clock.drift)?;
                for (number, link) in links {
                    cards.set_link(number, link)?;
                }
                seeding::reseed().context("cannot seed the kernel's random numbers")?;
                return supervisor::supervise(dom0, &node, zero, cards, modules, relay, out);
            }
            _ => bail!("Dom0 did not start the node"),
        }
    }
}

fn load_modules() -> Result<()> {
    let entries = fs::read_dir(MODULE_DIR).into_iter().flatten().flatten();
    for path in entries.map(|entry| entry.path()).collect::<BTreeSet<_>>() {
        init_module(&fs::read(&path)?, c"")
            .with_context(|| format!("cannot load {}", path.display()))?;
        fs::remove_file(path)?;
    }
    Ok(())
}

fn mount_file_systems() -> Result<()> {
    // A kernel whose root is a ramfs has no limit.
    mount(
        None::<&str>,
        "/",
        None::<&str>,
        MsFlags::MS_REMOUNT,
        Some(TMPFS_LIMITS),
    )
    .ok();
    for (kind, path, options) in [
        ("proc", "/proc", None),
        ("sysfs", "/sys", None),
        ("devtmpfs", "/dev", None),
        ("devpts", "/dev/pts", Some("gid=5,mode=620,ptmxmode=666")),
        ("tmpfs", "/dev/shm", Some(TMPFS_LIMITS)),
    ] {
        fs::create_dir_all(path)?;
        mount(Some(kind), path, Some(kind), MsFlags::empty(), options)
            .with_context(|| format!("cannot mount {path}"))?;
    }
    // A user's kernel may lack these. Without its option, a move to a cgroup would take milliseconds.
    let mount_with = |kind: &str, path: &str, options: Option<&str>| {
        mount(Some(kind), path, Some(kind), MsFlags::empty(), options)
    };
    mount_with("cgroup2", "/sys/fs/cgroup", Some("favordynmods"))
        .or_else(|_| mount_with("cgroup2", "/sys/fs/cgroup", None))
        .ok();
    mount_with("bpf", "/sys/fs/bpf", None).ok();
    fs::create_dir("/dev/mqueue")?;
    mount_with("mqueue", "/dev/mqueue", None).ok();
    for (name, target) in [
        ("fd", ""),
        ("stdin", "/0"),
        ("stdout", "/1"),
        ("stderr", "/2"),
    ] {
        symlink(format!("/proc/self/fd{target}"), format!("/dev/{name}"))?;
    }
    Ok(())
}
