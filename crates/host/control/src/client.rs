//! Sends a live command, and waits for its answer.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use vtsim_protocol::daemon::{
    Command, DOM0_SOCKET, Event, ExecNews, Refusal, Request, Status, VERSION,
};
use vtsim_protocol::framing::Decoder;
use vtsim_results::RunError;
use vtsim_results::files::SOCKET;

use crate::socket::{at_socket, receive, send};

/// How long a client waits for the socket to appear, since a script may start a run and send it a
/// command at once.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Where a live command goes.
pub enum Target {
    Dom0,
    Folder(PathBuf),
}

fn connect(target: &Target) -> Result<UnixStream, RunError> {
    let Target::Folder(folder) = target else {
        return UnixStream::connect(DOM0_SOCKET).map_err(|error| {
            RunError::BadInput(format!(
                "no daemon answers at {DOM0_SOCKET} ({error}); outside Dom0, name the run's folder with --run DIR"
            ))
        });
    };
    let began = Instant::now();
    loop {
        match at_socket(folder, SOCKET, UnixStream::connect) {
            Ok(stream) => return Ok(stream),
            Err(_) if began.elapsed() < CONNECT_TIMEOUT => thread::sleep(Duration::from_millis(50)),
            Err(error) => {
                let cause = format!("no run is going on in {} ({error})", folder.display());
                return Err(RunError::BadInput(cause));
            }
        }
    }
}

/// Sends one request to a run, and waits for its answer. That takes until time 0 at least.
pub fn ask(
    target: &Target,
    request: Request,
    mut on_news: impl FnMut(ExecNews),
) -> Result<Result<Status, Refusal>, RunError> {
    let stream = connect(target)?;
    let mut decoder = Decoder::default();
    // If a send fails, the run has hung up, and its last message says why.
    for command in [Command::Hello(VERSION), Command::Request { id: 0, request }] {
        send(&stream, &command).ok();
    }
    loop {
        match receive(&stream, &mut decoder) {
            Ok(Event::Reply { reply, .. }) => return Ok(reply),
            Ok(Event::Exec { news, .. }) => on_news(news),
            Ok(Event::CarriedOut { .. }) => {}
            Ok(Event::Failed(cause)) => return Err(RunError::Failed(cause)),
            _ => return Err(RunError::Failed("the run ended without an answer".into())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vtctl_of_another_version_is_refused_by_name() {
        let folder = tempfile::tempdir().unwrap();
        let _server = crate::Server::bind(folder.path(), Default::default()).unwrap();
        let stream = connect(&Target::Folder(folder.path().into())).unwrap();
        send(&stream, &Command::Hello(VERSION + 1)).unwrap();
        let Ok(Event::Failed(cause)) = receive(&stream, &mut Decoder::default()) else {
            panic!("it was not refused");
        };
        let names = format!("protocol {VERSION}, and this vtctl speaks {}", VERSION + 1);
        assert!(cause.contains(&names), "{cause}");
    }
}
