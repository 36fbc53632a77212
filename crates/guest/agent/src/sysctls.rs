//! Sets the scenario's sysctls, and loads the modules that have them.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use vtsim_plan::suggestion;

use crate::modprobe;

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
    set_under(Path::new("/proc/sys"), sysctls)
}

fn set_under(root: &Path, sysctls: &[(String, String)]) -> Result<(), String> {
    for (path, value) in sysctls {
        let (name, file) = (path.replace('/', "."), root.join(path));
        if let Some(module) = module_of(path)
            && !file.exists()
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

fn module_of(path: &str) -> Option<&'static str> {
    let found = MODULES.iter().find(|(start, _)| path.starts_with(start));
    found.map(|&(_, module)| module)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sysctl_is_set_or_the_part_of_its_name_that_is_wrong_gets_a_hint() {
        let root = tempfile::tempdir().unwrap();
        let file = root.path().join("net/ipv4/ip_forward");
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(&file, "0\n").unwrap();
        let set = |path: &str| set_under(root.path(), &[(path.into(), "1".into())]);
        for (path, error) in [
            (
                "net/ipv4/ip_foward",
                r#""net.ipv4.ip_foward"; did you mean "ip_forward"?"#,
            ),
            (
                "net/ip4/ip_forward",
                r#""net.ip4.ip_forward"; did you mean "ipv4"?"#,
            ),
            ("net/ipv4", r#""net.ipv4""#),
        ] {
            assert_eq!(set(path), Err(format!("unknown sysctl {error}")));
        }
        assert_eq!(set("net/ipv4/ip_forward"), Ok(()));
        assert_eq!(fs::read_to_string(file).unwrap(), "1\n");
    }

    #[test]
    fn only_a_modules_own_sysctls_load_it() {
        assert_eq!(module_of("net/nf_conntrack_max"), Some("nf_conntrack"));
        assert_eq!(
            module_of("net/netfilter/nf_conntrack_max"),
            Some("nf_conntrack")
        );
        assert_eq!(module_of("net/netfilter/nf_log_all_netns"), None);
    }
}
