//! The node's `modprobe`, which the kernel calls too. It gets the modules through process 1.

use std::ffi::CString;
use std::fs;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::errno::Errno;
use nix::kmod::{DeleteModuleFlags, delete_module, init_module};
use vtsim_protocol::framing::{Decoder, encode};
use vtsim_protocol::modules::{Module, ModuleReply, ModuleRequest};

pub const SOCKET: &str = "/.vtsim/modules.socket";
const USAGE: &str = "usage: modprobe [-q] [-n] [-r] [-a] MODULE [PARAMETER=VALUE]...";

/// As under systemd, the first three make no device by themselves. The last has a server's limit.
const DEFAULT_PARAMETERS: [(&str, &str); 4] = [
    ("bonding", "max_bonds=0"),
    ("dummy", "numdummies=0"),
    ("ifb", "numifbs=0"),
    ("nf_conntrack", "hashsize=32768"),
];

#[derive(Default)]
struct Options {
    is_quiet: bool,
    is_dry_run: bool,
    removes: bool,
    /// Every word is a module, and none a parameter.
    takes_all: bool,
}

pub fn main(arguments: &[String]) -> ExitCode {
    let mut options = Options::default();
    match options
        .read(arguments)
        .and_then(|words| options.carry_out(&words))
    {
        Ok(()) => return ExitCode::SUCCESS,
        Err(_) if options.is_quiet => {}
        Err(error) => eprintln!("modprobe: {error:#}"),
    }
    ExitCode::FAILURE
}

impl Options {
    /// Returns the words that are not options.
    fn read<'a>(&mut self, arguments: &'a [String]) -> Result<Vec<&'a str>> {
        let (flags, words): (Vec<&str>, _) = arguments
            .iter()
            .map(String::as_str)
            .partition(|word| word.starts_with('-'));
        for flag in flags {
            let letters = match flag {
                "--" => "",
                "--quiet" => "q",
                "--dry-run" => "n",
                "--remove" => "r",
                "--all" => "a",
                "--verbose" => "v",
                _ => &flag[1..],
            };
            ensure!(
                letters.chars().all(|letter| "qnravbs".contains(letter)),
                USAGE
            );
            self.is_quiet |= letters.contains('q');
            self.is_dry_run |= letters.contains('n');
            self.removes |= letters.contains('r');
            self.takes_all |= letters.contains(['a', 'r']);
        }
        Ok(words)
    }

    fn carry_out(&self, words: &[&str]) -> Result<()> {
        let (names, parameters) = match words {
            [] => bail!(USAGE),
            _ => words.split_at(if self.takes_all { words.len() } else { 1 }),
        };
        names
            .iter()
            .try_for_each(|name| match (self.is_dry_run, self.removes) {
                (true, _) => fetch(name).map(drop),
                (false, true) => remove(name),
                (false, false) => load(name, parameters),
            })
    }
}

pub fn load(name: &str, parameters: &[&str]) -> Result<()> {
    let (modules, command_line) = (fetch(name)?, fs::read_to_string("/proc/cmdline")?);
    for (index, module) in modules.iter().enumerate() {
        let defaults = DEFAULT_PARAMETERS
            .iter()
            .filter(|(name, _)| *name == module.name);
        let at_boot = command_line.split_whitespace().filter_map(|word| {
            let (name, parameter) = word.split_once('.')?;
            (name.replace('-', "_") == module.name).then_some(parameter)
        });
        let own = parameters
            .iter()
            .copied()
            .filter(|_| index + 1 == modules.len());
        let words: Vec<_> = defaults
            .map(|(_, parameter)| *parameter)
            .chain(at_boot)
            .chain(own)
            .collect();
        match init_module(&module.bytes, &CString::new(words.join(" "))?) {
            // Another process may have been quicker.
            Ok(()) | Err(Errno::EEXIST) => {}
            Err(error) => bail!("cannot load {}: {}", module.name, error.desc()),
        }
    }
    Ok(())
}

fn remove(name: &str) -> Result<()> {
    match delete_module(
        &CString::new(name.replace('-', "_"))?,
        DeleteModuleFlags::O_NONBLOCK,
    ) {
        Ok(()) | Err(Errno::ENOENT) => Ok(()),
        Err(error) => bail!("cannot remove {name}: {}", error.desc()),
    }
}

fn fetch(name: &str) -> Result<Vec<Module>> {
    let listing = fs::read_to_string("/proc/modules").unwrap_or_default();
    let loaded = listing.lines().filter_map(|line| line.split(' ').next());
    let request = ModuleRequest {
        name: name.into(),
        loaded: loaded.map(String::from).collect(),
    };
    let mut bytes = Vec::new();
    encode(&request, &mut bytes)?;
    let mut socket = UnixStream::connect(SOCKET).context("cannot reach process 1")?;
    socket.write_all(&bytes)?;
    socket.shutdown(Shutdown::Write)?;
    let reply: ModuleReply = read_message(&mut socket)?;
    reply.map_err(|cause| anyhow!(cause))
}

/// The one message that the other end sends.
pub fn read_message<T: serde::de::DeserializeOwned>(socket: &mut impl Read) -> Result<T> {
    let (mut bytes, mut decoder) = (Vec::new(), Decoder::default());
    socket.read_to_end(&mut bytes)?;
    decoder.push(&bytes);
    decoder.pop()?.context("the message was cut off")
}
