//! A host's processes. Each becomes a service that judges how its process ended, and the node's
//! `run` judges at the stop time those that should have ended.

use vtsim_plan::{Span, signal_number};
use vtsim_scenario::find_program;

use super::quantities::{seconds, time};
use crate::draft::{Node, Program};
use crate::place::Result;
use crate::shell::{BIN, quote};
use crate::variables::Scope;
use crate::words::{self, Splitting};
use crate::yaml::{Fields, Value};

struct Process {
    /// Its program's.
    name: String,
    /// For a shell.
    command: String,
    start: Span,
    /// How long after its start it is sent which signal.
    shutdown: Option<(Span, i32)>,
    /// Its status as a shell gives it. None if it is to be running at the end.
    expected: Option<usize>,
}

/// Returns all their arguments and the values of their variables, any of which may name a file.
pub fn read(
    node: &mut Node,
    entries: &[Value],
    stop_time: Span,
    environment: &Scope,
) -> Result<Vec<String>> {
    let (mut processes, mut words) = (Vec::new(), Vec::new());
    for entry in entries {
        processes.push(read_process(
            node,
            entry,
            stop_time,
            environment,
            &mut words,
        )?);
    }
    let first_start = processes
        .iter()
        .map(|it| it.start)
        .min()
        .unwrap_or_default();
    node.start = Some(first_start).filter(|&start| start > Span::ZERO);
    let mut run = format!("{BIN}/sleep {}", seconds(stop_time.less(first_start)));
    for (process, number) in processes.iter().zip(1..) {
        let mark = format!("/run/process{number}.ended");
        node.services.push(process.script(first_start, &mark));
        if process.expected.is_some() {
            let text = format!("{} was still running at the stop time", process.name);
            run += &format!(
                "\n[ -e {mark} ] || {{ echo {} >&2; exit 1; }}",
                quote(&text)
            );
        }
    }
    node.run = Some(run);
    Ok(words)
}

impl Process {
    /// It starts at `first_start`, and makes the file `mark` if the process ends as expected.
    fn script(&self, first_start: Span, mark: &str) -> String {
        let mut lines = Vec::new();
        if self.start > first_start {
            lines.push(format!(
                "{BIN}/sleep {}",
                seconds(self.start.less(first_start))
            ));
        }
        lines.push(match self.shutdown {
            Some((after, signal)) => format!(
                "sh -c '({BIN}/sleep {} && kill -{signal} $$ &) 2>/dev/null; exec \"$@\"' sh {}",
                seconds(after),
                self.command
            ),
            None => self.command.clone(),
        });
        let name = quote(&self.name);
        lines.push(match self.expected {
            Some(status) => format!(
                "status=$?\n[ $status = {status} ] || {{ echo {name} \"ended with $status, not {status}\"; exit 1; }}\n: >{mark}"
            ),
            None => format!("echo {name} \"ended with $?, and should have kept running\"\nexit 1"),
        });
        lines.join("\n")
    }
}

fn read_process(
    node: &mut Node,
    entry: &Value,
    stop_time: Span,
    environment: &Scope,
    all_words: &mut Vec<String>,
) -> Result<Process> {
    let mut fields = Fields::with_prefix(Some(entry), "the process's ".into())?;
    let path = fields.take("path");
    let name = add_program(
        node,
        path.ok_or_else(|| entry.place.error("a process has no path"))?,
        environment,
    )?;
    let mut words = Vec::new();
    for variable in fields.take_entries("environment")? {
        words.push(format!(
            "{}={}",
            variable.key,
            variable.as_text().unwrap_or_default()
        ));
    }
    let env = (!words.is_empty()).then(|| format!("{BIN}/env "));
    words.push(name.clone());
    if let Some(arguments) = fields.take("args") {
        let arguments = words::of(arguments, Splitting::Shadow, &mut node.notes)?;
        words.extend(arguments.iter().map(|word| word.as_str().to_owned()));
    }
    let mut before_stop = |key: &str| {
        let read = |value: &Value| match time(value)? {
            time if time >= stop_time => Err(value.wrong("must be before general.stop_time")),
            time => Ok(time),
        };
        fields.take(key).map(read).transpose()
    };
    let (start, shutdown) = (
        before_stop("start_time")?.unwrap_or_default(),
        before_stop("shutdown_time")?,
    );
    if shutdown.is_some_and(|shutdown| shutdown <= start) {
        return Err(entry
            .place
            .error("a process's shutdown_time must be after its start_time"));
    }
    let signal = fields.take("shutdown_signal").map_or(Ok(15), signal)?;
    let expected = fields
        .take("expected_final_state")
        .map_or(Ok(Some(0)), expected_status)?;
    node.notes.extend(fields.rest());
    let command = env.unwrap_or_default() + &shell_words::join(&words);
    all_words.extend(words);
    Ok(Process {
        name,
        command,
        start,
        shutdown: shutdown.map(|time| (time.less(start), signal)),
        expected,
    })
}

/// Returns the name by which the node calls it.
fn add_program(node: &mut Node, path: &Value, environment: &Scope) -> Result<String> {
    let (written, file) = (path.text()?, super::path(path, environment)?);
    let name = file.file_name().and_then(|it| it.to_str());
    let name = name.filter(|it| !it.contains('=') && !it.starts_with('-'));
    let name = name.ok_or_else(|| path.wrong(format!("{written:?} names no program")))?;
    let (found, program) = match written.contains('/') {
        true => (
            find_program(std::path::absolute(&file).unwrap_or_default()),
            Program::File(file.clone()),
        ),
        false => (find_program(written), Program::Named(written.into())),
    };
    if found.is_none() {
        node.notes.push(path.place.note(format!(
            "{written} is not on this machine; install it, and add it to `programs`"
        )));
    } else if !node.programs.contains(&program) {
        node.programs.push(program);
    }
    Ok(name.into())
}

fn signal(value: &Value) -> Result<i32> {
    signal_number(value.text()?)
        .ok_or_else(|| value.wrong(format!("{:?} is no signal", value.masked())))
}

fn expected_status(state: &Value) -> Result<Option<usize>> {
    match (state.as_text(), state.get("exited"), state.get("signaled")) {
        (Some("running"), ..) => Ok(None),
        (_, Some(status), None) => status.whole_number().map(Some),
        (_, None, Some(name)) => Ok(Some(128 + signal(name)?.unsigned_abs() as usize)),
        _ => Err(state.wrong("must be running, {exited: STATUS} or {signaled: SIGNAL}")),
    }
}
