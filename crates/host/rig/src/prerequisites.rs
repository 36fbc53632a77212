//! The little that this machine needs to build a rig. Each thing is checked by trying it.

use std::env;
use std::ffi::OsString;
use std::process::{Command, Stdio};

use nix::unistd::geteuid;

use crate::error::BuildError;

/// Each line has a Debian package, and a command that succeeds if it is installed.
const PACKAGES: &str = include_str!("../packages.txt");
const FOR_FETCHING: [&str; 3] = ["apt", "debian-archive-keyring", "dpkg"];
const OLDEST_RUST: &str = env!("CARGO_PKG_RUST_VERSION");

type Check = fn() -> Option<Problem>;

/// Each with its subject.
pub const CHECKS: [(&str, Check); 3] = [
    ("Debian packages", check_packages),
    ("cargo", check_cargo),
    ("build root", check_access),
];

/// Something that this machine lacks.
#[derive(Clone, Debug)]
pub struct Problem {
    pub cause: String,
    pub fix: String,
}

impl Problem {
    pub(crate) fn new(cause: impl Into<String>, fix: impl Into<String>) -> Self {
        Self {
            cause: cause.into(),
            fix: fix.into(),
        }
    }
}

/// Fails with the first thing that a build lacks.
pub fn require_all() -> Result<(), BuildError> {
    match CHECKS.iter().find_map(|(_, check)| check()) {
        Some(Problem { cause, fix }) => Err(BuildError::Missing { cause, fix }),
        None => Ok(()),
    }
}

/// The same for the stock kernel's driver, which an installed vtctl builds too, with no cargo.
pub fn require_for_kernel() -> Result<(), BuildError> {
    match missing_packages(|package| FOR_FETCHING.contains(&package)).or_else(check_access) {
        Some(Problem { cause, fix }) => Err(BuildError::Missing {
            cause,
            fix: format!(
                "{fix}; or unpack Debian's linux-image package elsewhere, and give its vmlinuz as the `kernel`"
            ),
        }),
        None => Ok(()),
    }
}

/// The user's PATH, which may lack the folders that `chroot` is in.
pub fn search_path() -> OsString {
    let mut path = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
    path.push(":/usr/sbin:/sbin");
    path
}

fn succeeds(command: &str) -> bool {
    let status = Command::new("/bin/sh")
        .args(["-c", command])
        .env("PATH", search_path())
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .status();
    status.is_ok_and(|status| status.success())
}

fn check_packages() -> Option<Problem> {
    missing_packages(|_| true)
}

fn missing_packages(is_needed: impl Fn(&str) -> bool) -> Option<Problem> {
    let entries = PACKAGES.lines().filter(|line| !line.starts_with('#'));
    let missing: Vec<&str> = entries
        .filter_map(|line| line.split_once(' '))
        .filter(|(package, command)| is_needed(package) && !succeeds(command))
        .map(|(package, _)| package)
        .collect();
    let names = missing.join(" ");
    (!missing.is_empty()).then(|| {
        Problem::new(
            format!("missing {names}"),
            format!("sudo apt-get install {names}"),
        )
    })
}

fn check_cargo() -> Option<Problem> {
    let fix = format!("install Rust {OLDEST_RUST} or newer from https://rustup.rs");
    let output = Command::new("cargo").arg("--version").output();
    let Some(output) = output.ok().filter(|output| output.status.success()) else {
        return Some(Problem::new("`cargo --version` does not run", fix));
    };
    let printed = String::from_utf8_lossy(&output.stdout);
    let version = printed.split(' ').nth(1).unwrap_or_default().trim();
    let numbers = |text: &str| Vec::from_iter(text.split('.').map_while(|n| n.parse::<u32>().ok()));
    (numbers(version) < numbers(OLDEST_RUST))
        .then(|| Problem::new(format!("cargo is version {version}"), fix))
}

/// What keeps this user from entering a build root, if anything.
fn check_access() -> Option<Problem> {
    if geteuid().is_root() {
        return None;
    }
    let output = user_namespace("mount --rbind /dev /dev").output().ok()?;
    let cause = String::from_utf8_lossy(&output.stderr);
    (!output.status.success()).then(|| {
        Problem::new(
            format!("this user cannot make a user namespace ({})", cause.trim()),
            "allow that (the sysctls user.max_user_namespaces, kernel.unprivileged_userns_clone and \
             kernel.apparmor_restrict_unprivileged_userns), or run as root, or use the bundle",
        )
    })
}

/// A shell that runs `script` as root of a new user namespace, with mounts of its own.
pub fn user_namespace(script: &str) -> Command {
    let mut command = Command::new("unshare");
    command
        .args(["--map-root-user", "--mount", "sh", "-c", script, "sh"])
        .env("PATH", search_path());
    command
}
