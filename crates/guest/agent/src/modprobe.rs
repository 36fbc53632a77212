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
        let is_last = index + 1 == modules.len();
        let own = if is_last { parameters } else { &[] };
        let parameters = all_parameters(&module.name, &command_line, own);
        match init_module(&module.bytes, &CString::new(parameters)?) {
            // Another process may have been quicker.
            Ok(()) | Err(Errno::EEXIST) => {}
            Err(error) => bail!("cannot load {}: {}", module.name, error.desc()),
        }
    }
    Ok(())
}

/// Of two values for one parameter, the kernel keeps the later.
fn all_parameters(module: &str, command_line: &str, own: &[&str]) -> String {
    let defaults = DEFAULT_PARAMETERS.iter();
    let defaults = defaults.filter_map(|&(name, parameter)| (name == module).then_some(parameter));
    let at_boot = command_line.split_whitespace().filter_map(|word| {
        let (name, parameter) = word.split_once('.')?;
        (name.replace('-', "_") == module).then_some(parameter)
    });
    Vec::from_iter(defaults.chain(at_boot).chain(own.iter().copied())).join(" ")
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

#[cfg(test)]
mod tests {
    use super::*;

    /// The letters of the options that are set, and the other words.
    fn read(line: &str) -> Result<(String, String)> {
        let arguments = Vec::from_iter(line.split(' ').map(String::from));
        let mut options = Options::default();
        let words = options.read(&arguments)?.join(" ");
        let flags = [
            options.is_quiet,
            options.is_dry_run,
            options.removes,
            options.takes_all,
        ];
        let letters = "qnra".chars().zip(flags).filter(|&(_, is_set)| is_set);
        Ok((letters.map(|(letter, _)| letter).collect(), words))
    }

    #[test]
    fn options_are_read_as_the_kernel_and_scripts_give_them() {
        for (line, letters, words) in [
            ("-q -- net-pf-10", "q", "net-pf-10"),
            ("dummy numdummies=2 -v", "", "dummy numdummies=2"),
            ("-sbqn tun", "qn", "tun"),
            ("--remove tun veth", "ra", "tun veth"),
            ("--quiet --dry-run --all --verbose tun", "qna", "tun"),
        ] {
            assert_eq!(
                read(line).unwrap(),
                (letters.into(), words.into()),
                "{line}"
            );
        }
        for line in ["-f tun", "--force tun", "--ran tun"] {
            assert_eq!(read(line).unwrap_err().to_string(), USAGE, "{line}");
        }
    }

    #[test]
    fn the_callers_parameters_follow_the_command_lines_and_those_the_defaults() {
        let line = "quiet nf-conntrack.hashsize=1 nf_conntrack_ftp.ports=2 tun.rate=0.5\n";
        assert_eq!(
            all_parameters("nf_conntrack", line, &["hashsize=3"]),
            "hashsize=32768 hashsize=1 hashsize=3"
        );
        assert_eq!(all_parameters("tun", line, &[]), "rate=0.5");
        assert_eq!(all_parameters("veth", line, &[]), "");
    }
}
