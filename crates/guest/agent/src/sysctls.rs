//! Sets the scenario's sysctls, and loads the modules that have them.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use vtsim_plan::suggestion;

use crate::modprobe;

const ROOT: &str = "/proc/sys";
/// The sysctls whose paths start so exist only once that module is loaded.
const MODULES: [(&str, &str); 5] = [
    ("net/bridge/", "br_netfilter"),
    ("net/mpls/", "mpls_router"),
    ("net/netfilter/nf_conntrack", "nf_conntrack"),
    ("net/nf_conntrack", "nf_conntrack"),
    ("net/sctp/", "sctp"),
];

/// The error is for the user.
pub fn set_all(sysctls: &[(String, String)]) -> Result<(), String> {
    for (path, value) in sysctls {
        let (name, file) = (path.replace('/', "."), Path::new(ROOT).join(path));
        if let Some((_, module)) = MODULES
            .iter()
            .find(|(start, _)| path.starts_with(start) && !file.exists())
        {
            modprobe::load(module, &[])
                .map_err(|error| format!("the sysctl {name:?} needs a module: {error:#}"))?;
        }
        if !file.is_file() {
            return Err(format!("unknown sysctl {name:?}{}", hint(&file)));
        }
        fs::write(&file, format!("{value}\n")).map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => format!("the sysctl {name:?} cannot be set"),
            _ => format!("the sysctl {name:?} does not take the value {value:?}: {error}"),
        })?;
    }
    Ok(())
}

/// For the first part of the path that is missing.
fn hint(file: &Path) -> String {
    let Some(missing) = file.ancestors().take_while(|path| !path.exists()).last() else {
        return String::new();
    };
    let siblings = missing
        .parent()
        .and_then(|folder| fs::read_dir(folder).ok());
    let names = siblings
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.file_name());
    let names: Vec<String> = names.filter_map(|name| name.into_string().ok()).collect();
    suggestion(
        &missing.file_name().unwrap_or_default().to_string_lossy(),
        names.iter().map(String::as_str),
    )
}
