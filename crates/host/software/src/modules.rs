//! A kernel's modules on the host: finds those that a node asks for, with all that they need.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use goblin::elf::Elf;
use vtsim_formats::{ACCEPTED_COMPRESSIONS, read_decompressed};
use vtsim_protocol::modules::{Module, ModuleReply, ModuleRequest};
use vtsim_rig::AtPath;

use crate::error::SoftwareError;

/// As depmod writes it. Without one, the aliases are read from the modules, which takes seconds.
const ALIASES: &str = "modules.alias";
const BUILT_IN: &str = "modules.builtin";
const SUFFIXES: [&str; 5] = ["", ".gz", ".xz", ".bz2", ".zst"];
/// For one module, and for one reply.
const MAX_MIB: u64 = 48;
/// Of all that is under `drivers`, these can work without hardware.
const VIRTUAL_DRIVERS: [&str; 14] = [
    "block",
    "md",
    "net",
    "net/bonding",
    "net/ipvlan",
    "net/netdevsim",
    "net/ppp",
    "net/slip",
    "net/team",
    "net/vxlan",
    "net/wireguard",
    "nvme/host",
    "vhost",
    "xen",
];

/// `lib/modules/RELEASE`, or any folder of modules.
#[derive(Clone, Default)]
pub struct ModuleFolder {
    folder: PathBuf,
    /// By the module's name.
    files: BTreeMap<String, PathBuf>,
    /// Each with its module. They are read when first needed.
    aliases: Option<Vec<(String, String)>>,
}

/// To the kernel, `-` and `_` in a name are the same.
fn canonical(name: &str) -> String {
    name.replace('-', "_")
}

/// The module's name, and what follows `.ko`.
fn split_file_name(file: &Path) -> Option<(String, &str)> {
    let (name, suffix) = file.file_name()?.to_str()?.split_once(".ko")?;
    Some((canonical(name), suffix))
}

fn is_for_hardware(file: &Path) -> bool {
    let folder = file.parent().and_then(Path::to_str).unwrap_or_default();
    match folder.rsplit_once("/kernel/drivers/") {
        Some((_, kind)) => !VIRTUAL_DRIVERS.contains(&kind),
        None => folder.contains("/kernel/sound"),
    }
}

/// The values of `key` in the module's `.modinfo`.
fn facts<'a>(module: &'a [u8], key: &'a str) -> impl Iterator<Item = &'a str> {
    let section = Elf::parse(module).ok().and_then(|elf| {
        let mut sections = elf.section_headers.iter();
        let found =
            sections.find(|section| elf.shdr_strtab.get_at(section.sh_name) == Some(".modinfo"))?;
        module.get(found.file_range()?)
    });
    let entries = section.unwrap_or_default().split(|&byte| byte == 0);
    entries.filter_map(move |entry| {
        str::from_utf8(entry)
            .ok()?
            .strip_prefix(key)?
            .strip_prefix('=')
    })
}

fn read_module(file: &Path) -> Result<Vec<u8>, SoftwareError> {
    let content = File::open(file).and_then(|opened| read_decompressed(opened, MAX_MIB));
    match content.at("read", file)? {
        module if module.starts_with(b"\x7fELF") => Ok(module),
        _ => Err(SoftwareError::BadInput(format!(
            "{} is not a kernel module, {ACCEPTED_COMPRESSIONS}",
            file.display()
        ))),
    }
}

impl ModuleFolder {
    /// A module wins over a stray file such as NAME.ko.orig, and one in `updates` wins, as for depmod.
    pub fn open(folder: &Path) -> Self {
        let updates = folder.join("updates");
        let walk = walkdir::WalkDir::new(folder).into_iter().flatten();
        let ranked = walk.filter_map(|entry| {
            let (name, suffix) = split_file_name(entry.path())?;
            let rank = (
                SUFFIXES.contains(&suffix),
                entry.path().starts_with(&updates),
            );
            Some((rank, name, entry.into_path()))
        });
        let ranked: BTreeSet<_> = ranked.collect();
        Self {
            folder: folder.into(),
            files: ranked
                .into_iter()
                .map(|(_, name, file)| (name, file))
                .collect(),
            aliases: None,
        }
    }

    /// Unpacked. None if there is no such module.
    pub fn read(&self, name: &str) -> Result<Option<Vec<u8>>, SoftwareError> {
        let file = self.files.get(&canonical(name));
        file.map(|file| read_module(file)).transpose()
    }

    pub fn answer(&mut self, request: &ModuleRequest) -> ModuleReply {
        let name = canonical(&request.name);
        let names = match self.files.contains_key(&name) {
            true => vec![name.clone()],
            false => self.with_alias(&name),
        };
        if names.is_empty() && !self.is_built_in(&name) {
            return Err(format!(
                "this node's kernel has no module {:?}",
                request.name
            ));
        }
        let mut seen = request.loaded.iter().cloned().collect();
        let mut modules = Vec::new();
        for name in names {
            self.add_with_needs(name, &mut seen, &mut modules)
                .map_err(|error| error.to_string())?;
        }
        match modules
            .iter()
            .map(|module| module.bytes.len() as u64)
            .sum::<u64>()
            >> 20
        {
            ..MAX_MIB => Ok(modules),
            _ => Err(format!(
                "{:?} and what it needs are over the limit of {MAX_MIB} MiB",
                request.name
            )),
        }
    }

    /// Those of `names` that are here, each after what it needs.
    pub fn with_needs(&self, names: &[&str]) -> Result<Vec<Module>, SoftwareError> {
        let (mut seen, mut modules) = (BTreeSet::new(), Vec::new());
        for name in names {
            self.add_with_needs(canonical(name), &mut seen, &mut modules)?;
        }
        Ok(modules)
    }

    pub fn has(&self, name: &str) -> bool {
        self.files.contains_key(&canonical(name))
    }

    /// A module that is missing may be built in, so that is left for the kernel to find out.
    fn add_with_needs(
        &self,
        name: String,
        seen: &mut BTreeSet<String>,
        modules: &mut Vec<Module>,
    ) -> Result<(), SoftwareError> {
        if seen.insert(name.clone())
            && let Some(bytes) = self.read(&name)?
        {
            for needed in facts(&bytes, "depends").flat_map(|list| list.split(',')) {
                self.add_with_needs(canonical(needed), seen, modules)?;
            }
            modules.push(Module { name, bytes });
        }
        Ok(())
    }

    /// Of patterns, those that end in `*` count. The others stand for hardware.
    fn with_alias(&mut self, wanted: &str) -> Vec<String> {
        let aliases = self.aliases.take().or_else(|| self.read_aliases());
        let aliases = aliases.unwrap_or_else(|| self.scan_aliases());
        let matches = |alias: &str| {
            alias
                .strip_suffix('*')
                .map_or(alias == wanted, |start| wanted.starts_with(start))
        };
        let found = self
            .aliases
            .insert(aliases)
            .iter()
            .filter(|(alias, _)| matches(alias));
        // Code for a particular processor may refuse to load, and the generic code does the same.
        let is_generic = |name: &&String| {
            self.files.get(*name).is_some_and(|file| {
                !is_for_hardware(file) && !file.to_string_lossy().contains("/kernel/arch/")
            })
        };
        found
            .map(|(_, name)| name)
            .filter(is_generic)
            .cloned()
            .collect()
    }

    fn read_aliases(&self) -> Option<Vec<(String, String)>> {
        let text = fs::read_to_string(self.folder.join(ALIASES)).ok()?;
        let lines = text
            .lines()
            .filter_map(|line| line.strip_prefix("alias ")?.rsplit_once(' '));
        Some(
            lines
                .map(|(alias, name)| (canonical(alias), canonical(name)))
                .collect(),
        )
    }

    fn scan_aliases(&self) -> Vec<(String, String)> {
        let mut aliases = Vec::new();
        for (name, file) in self.files.iter().filter(|(_, file)| !is_for_hardware(file)) {
            let module = read_module(file).unwrap_or_default();
            aliases.extend(facts(&module, "alias").map(|alias| (canonical(alias), name.clone())));
        }
        aliases
    }

    fn is_built_in(&self, name: &str) -> bool {
        let listing = fs::read_to_string(self.folder.join(BUILT_IN)).unwrap_or_default();
        let mut names = listing
            .lines()
            .filter_map(|line| split_file_name(line.as_ref()));
        names.any(|(built_in, _)| built_in == name)
    }
}
