//! `shell`: joins this terminal to one in a node.

use std::collections::BTreeMap;
use std::env;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;

use nix::sys::termios::{SetArg, Termios, cfmakeraw, tcgetattr, tcsetattr};
use signal_hook::consts::{SIGINT, SIGTERM, SIGWINCH};
use signal_hook::iterator::Signals;
use vtsim_control::Target;
use vtsim_plan::Image;
use vtsim_protocol::daemon::{Request, ShellRequest};
use vtsim_protocol::shell::{Input, Shell, Size};
use vtsim_recorder::tell;
use vtsim_scenario::find_program;

use crate::arguments;
use crate::exit::{Exit, INTERRUPTED, Status};
use crate::{live, signals};

/// It is brought whenever the host has it.
const DEBUGGER: &str = "gdb";
/// Where C libraries keep the character sets, which gdb needs in order to print text.
const CHARACTER_SETS: [&str; 3] = [
    "/usr/lib/x86_64-linux-gnu/gconv",
    "/usr/lib64/gconv",
    "/usr/lib/gconv",
];

pub fn open(arguments: arguments::Shell) -> Result<(), Exit> {
    let run = &arguments.node.run;
    let needs_programs = !arguments.with.is_empty() || !arguments.source.is_empty();
    if run.folder.is_none() && needs_programs {
        return Err(Exit::new(
            Status::BadInput,
            "--with and --source need --run",
        ));
    }
    let token = RandomState::new().hash_one(std::process::id());
    let request = ShellRequest {
        node: arguments.node.node.clone(),
        token,
        shell: Shell {
            words: arguments.words,
            term: env::var("TERM").unwrap_or("dumb".into()),
            size: size(),
            tools: None,
        },
        speed_up: arguments.speed_up,
        software: Image {
            programs: programs(&arguments.with)?,
            files: files(&arguments.source)?,
            ..Image::default()
        },
        needs_programs,
    };
    let keyboard = Arc::new(Keyboard {
        target: live::target(run),
        token,
    });
    // There are none if the input is a pipe or a file.
    let modes = tcgetattr(io::stdin()).ok();
    let ending = live::relay(run, Request::Shell(request.into()), || {
        if arguments.speed_up > 1 {
            let (node, factor) = (&arguments.node.node, arguments.speed_up);
            tell(format!(
                "vtctl: while a command computes, {node} has a CPU {factor} times as fast (see --speed-up)"
            ));
        }
        if let Some(modes) = &modes {
            take_over_terminal(modes, keyboard.clone());
        }
        let keyboard = keyboard.clone();
        thread::spawn(move || keyboard.pass_on_keys());
    });
    if let Some(modes) = &modes {
        set_modes(modes);
    }
    ending
}

fn programs(names: &[String]) -> Result<Vec<PathBuf>, Exit> {
    let find = |name: &String| {
        let cause =
            format!("program {name:?} is not on this machine; install it, or give its path");
        find_program(name).ok_or(Exit::new(Status::BadInput, cause))
    };
    let mut programs: Vec<PathBuf> = names.iter().map(find).collect::<Result<_, _>>()?;
    if !programs.iter().any(|path| path.ends_with(DEBUGGER)) {
        programs.extend(find_program(DEBUGGER));
    }
    Ok(programs)
}

/// Each keeps the path that a compiler would have recorded for it.
fn files(sources: &[PathBuf]) -> Result<BTreeMap<PathBuf, PathBuf>, Exit> {
    let mut character_sets = CHARACTER_SETS.into_iter().map(Path::new);
    let character_sets = character_sets.find(|folder| folder.is_dir());
    let place = |path: &Path| match path.canonicalize() {
        Ok(path) => Ok((path.clone(), path)),
        Err(error) => {
            let cause = format!("cannot read {}: {error}", path.display());
            Err(Exit::new(Status::BadInput, cause))
        }
    };
    let paths = sources.iter().map(PathBuf::as_path);
    paths.chain(character_sets).map(place).collect()
}

fn size() -> Size {
    let (rows, columns) = console::Term::stdout().size_checked().unwrap_or((24, 80));
    Size { rows, columns }
}

fn set_modes(modes: &Termios) {
    tcsetattr(io::stdin(), SetArg::TCSADRAIN, modes).ok();
}

/// From now on every key goes to the node, Ctrl-C too. `usual` are the modes to leave behind.
fn take_over_terminal(usual: &Termios, keyboard: Arc<Keyboard>) {
    if let Ok(mut caught) = Signals::new([SIGWINCH, SIGINT, SIGTERM])
        && signals::catch_interrupts().is_ok()
    {
        let usual = usual.clone();
        thread::spawn(move || {
            while caught.forever().next() == Some(SIGWINCH) {
                keyboard.send(Input::Resize(size()));
            }
            set_modes(&usual);
            std::process::exit(INTERRUPTED.into());
        });
    }
    let mut raw = usual.clone();
    cfmakeraw(&mut raw);
    set_modes(&raw);
}

struct Keyboard {
    target: Target,
    token: u64,
}

impl Keyboard {
    /// If the run has gone, the shell's own connection says so.
    fn send(&self, input: Input) {
        vtsim_control::ask(&self.target, Request::Input(self.token, input), drop).ok();
    }

    fn pass_on_keys(&self) {
        let mut keys = [0; 4096];
        while let Ok(count @ 1..) = io::stdin().read(&mut keys) {
            self.send(Input::Keys(keys[..count].into()));
        }
        self.send(Input::End);
    }
}
