//! The names of this process's files in `TMPDIR`, which go however it ends.

use std::io::{self, PipeWriter};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::time::SystemTime;
use std::{env, path, process};

use crate::key::Key;

/// Leaves a shell in the background, which removes the files once its input has ended.
const CLEAN_UP: &str = r#"trap '' HUP INT TERM; exec 3<&0; (read -r _ <&3; rm -rf -- "$1"*) &"#;

/// Linux closes the pipe when this process ends, even by SIGKILL.
static PREFIX: LazyLock<(String, Option<PipeWriter>)> = LazyLock::new(|| {
    // A process id alone may also be that of another container's vtctl.
    let own = Key::default().with(format!("{} {:?}", process::id(), SystemTime::now()));
    let prefix = format!("vtsim-{}-", own.to_hex());
    let pipe = clean_up_after(&prefix).ok();
    (prefix, pipe)
});

/// Every named file or folder that is made in `TMPDIR` must start with this.
pub fn temporary_prefix() -> &'static str {
    &PREFIX.0
}

fn clean_up_after(prefix: &str) -> io::Result<PipeWriter> {
    let (reader, writer) = io::pipe()?;
    Command::new("/bin/sh")
        .args(["-c", CLEAN_UP, "vtsim-clean-up"])
        .arg(path::absolute(env::temp_dir())?.join(prefix))
        .env("PATH", "/usr/bin:/bin")
        .current_dir("/")
        .process_group(0)
        .stdin(reader)
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .status()?;
    Ok(writer)
}
