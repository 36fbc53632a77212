//! `shell`: joins this terminal to one in a node.

use std::env;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;

use nix::sys::termios::{SetArg, Termios, cfmakeraw, tcgetattr, tcsetattr};
use signal_hook::consts::{SIGINT, SIGTERM, SIGWINCH};
use signal_hook::iterator::Signals;
use vtsim_plan::find_program;
use vtsim_protocol::daemon::{Request, ShellRequest};
use vtsim_protocol::shell::{Input, Shell, Size};
use vtsim_runner::{Target, tell};

use crate::arguments;
use crate::exit::{Exit, INTERRUPTED, Status};
use crate::{live, signals};

/// It is brought whenever the host has it.
const DEBUGGER: &str = "gdb";

pub fn open(arguments: arguments::Shell) -> Result<(), Exit> {
    let run = &arguments.node.run;
    if run.folder.is_none() && !arguments.with.is_empty() {
        return Err(Exit::new(Status::BadInput, "--with needs --run"));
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
        programs: programs(&arguments.with)?,
        needs_programs: !arguments.with.is_empty(),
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
        vtsim_runner::ask(&self.target, Request::Input(self.token, input), drop).ok();
    }

    fn pass_on_keys(&self) {
        let mut keys = [0; 4096];
        while let Ok(count @ 1..) = io::stdin().read(&mut keys) {
            self.send(Input::Keys(keys[..count].into()));
        }
        self.send(Input::End);
    }
}
