//! `run --until`, and `shell` through a pseudo-terminal.

use std::time::Duration;
use std::{fs, thread};

use nix::pty::openpty;
use nix::sys::termios::tcgetattr;

use crate::harness::*;

const COUNTER: &str = r#"
#include <unistd.h>
long count, step;
void advance(long by)
{
    count += by;
}
int main(void)
{
    for (;;) {
        usleep(500000);
        advance(step);
    }
}
"#;

fn now(run: &Run) -> i64 {
    run.clocks()["sys_lvt_ns"].as_i64().unwrap()
}

#[test]
fn a_shell_moves_time_only_as_it_must_and_gdb_works_there() {
    let sources = tempfile::tempdir().unwrap();
    let folder = sources.path().to_str().unwrap();
    fs::write(sources.path().join("counter.c"), COUNTER).unwrap();
    shell(sources.path(), "cc -g -o counter counter.c");
    let scenario = format!(
        "[[node]]\nname = 'server'\nprograms = ['{folder}/counter']\nservices = ['counter']\nmemory = '256MiB'\n\
         [[node]]\nname = 'client'\nrun = 'sleep 100'"
    );
    let mut run = Run::start(&scenario, &["--until", "2.2s"]);
    run.wait_for("the pause", |run| {
        run.printed("stderr").contains("paused at")
    });
    assert_eq!(now(&run), 2200 * MS);

    let mut command = vtctl();
    command.args(["shell", "server", "--source", folder, "--run"]);
    command.arg(run.out());
    let mut terminal = Terminal::open(command);
    terminal.wait_for("# ");
    terminal.ask("stty size; tty", "31 117\r\n/dev/pts/", "# ");
    terminal.ask("date +%T", "00:00:02", "# ");
    // The user thinks.
    thread::sleep(Duration::from_secs(1));
    let before = now(&run);
    assert!(before < 2210 * MS, "{before}");
    terminal.ask("sleep 1; date +%T", "00:00:03", "# ");
    assert_near(now(&run) - before, S + 5 * MS, 5 * MS);
    // At the node's own speed this would take over a tenth of a second.
    let before = now(&run);
    terminal.ask("seq 100000 | tail -n 1", "100000", "# ");
    assert_near(now(&run) - before, 10 * MS, 10 * MS);
    terminal.press("echo $((6 * 7)); cat\r");
    terminal.wait_for("42");
    terminal.press("\x03");
    terminal.wait_for("# ");

    // Nothing here hangs on how long the host's gdb takes: the program counts only once it is told to.
    for (line, expected) in [
        ("gdb -q -p $(pidof counter)", "counter"),
        ("print step = 3", "= 3"),
        ("break counter.c:6 if by == 3", "counter.c, line 6"),
        ("continue", "count += by;"),
        ("backtrace", "main () at counter.c:12"),
        ("print count", "= 0"),
        ("set var count = 100", ""),
        ("delete 1", ""),
        ("watch count", "atchpoint 2"),
        ("continue", "New value = 103"),
        ("detach", "detached"),
    ] {
        terminal.ask(line, expected, "(gdb) ");
    }
    terminal.ask("quit", "", "# ");
    terminal.press("exit 5\r");
    assert_eq!(terminal.child.wait().unwrap().code(), Some(5));
    let fresh = openpty(None, None).unwrap();
    assert_eq!(
        tcgetattr(&terminal.keyboard).unwrap().local_flags,
        tcgetattr(fresh.slave).unwrap().local_flags
    );

    let mut piped = vtctl();
    piped.args(["shell", "client", "--run"]).arg(run.out());
    fs::write(sources.path().join("input"), "echo $((6 * 7))\n").unwrap();
    piped.stdin(fs::File::open(sources.path().join("input")).unwrap());
    let output = piped.output().unwrap();
    assert!(output.status.success() && String::from_utf8_lossy(&output.stdout).contains("42"));

    // This one is open at the time that the run goes back to. What was typed before then stays done.
    let mut command = vtctl();
    command.args(["shell", "client", "--run"]).arg(run.out());
    let mut terminal = Terminal::open(command);
    terminal.wait_for("# ");
    terminal.ask("sleep 0.1; echo kept | tee /tmp/typed", "kept\r\n", "# ");
    let between = format!("{}ns", now(&run));
    terminal.ask("echo undone >>/tmp/typed", "", "# ");
    run.command(&["rewind", "--to", &between]);
    assert_eq!(terminal.child.wait().unwrap().code(), Some(1));
    let mut exec = vtctl();
    exec.args(["exec", "client", "--run"]).arg(run.out());
    let typed = exec.args(["--", "cat", "/tmp/typed"]).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&typed.stdout), "kept\n");

    assert!(run.command(&["status"]).contains("paused"));
    run.command(&["resume"]);
    run.pass();
}
