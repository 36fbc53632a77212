//! Live commands: the socket in a run's folder, and the client for it or for Dom0's.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;
use vtsim_protocol::daemon::{
    Command, DOM0_SOCKET, Event, ExecNews, Refusal, Request, Status, VERSION,
};
use vtsim_protocol::framing::{Decoder, encode};
use vtsim_protocol::socket::listen_privately;

use crate::error::RunError;

pub const SOCKET: &str = "control.sock";

/// A script may start a run and send it a command in the same breath.
const APPEARANCE: Duration = Duration::from_secs(5);

pub enum Target {
    Dom0,
    Folder(PathBuf),
}

/// A request, and the connection that waits for its answer.
pub struct Caller {
    pub request: Request,
    id: u64,
    stream: UnixStream,
}

impl Caller {
    fn hear(stream: UnixStream) -> Option<Self> {
        let mut decoder = Decoder::default();
        let greeting: Command = receive(&stream, &mut decoder).ok()?;
        if let Some(refusal) = greeting.refusal_as_greeting("the run") {
            send(&stream, &refusal).ok();
            return None;
        }
        match receive(&stream, &mut decoder).ok()? {
            Command::Request { id, request } => Some(Self {
                request,
                id,
                stream,
            }),
            _ => None,
        }
    }

    pub fn tell(&self, news: ExecNews) {
        send(&self.stream, &Event::Exec { id: self.id, news }).ok();
    }

    /// A caller that has gone needs no answer.
    pub fn answer(self, reply: Result<Status, Refusal>) {
        send(&self.stream, &Event::Reply { id: self.id, reply }).ok();
    }
}

pub struct Listener {
    pub callers: Receiver<Caller>,
    path: PathBuf,
}

/// A socket's address holds only about 100 bytes, so this reaches it through the open folder.
pub fn at_socket<T>(
    folder: &Path,
    name: &str,
    open: impl FnOnce(String) -> io::Result<T>,
) -> io::Result<T> {
    let folder = File::open(folder)?;
    open(format!("/proc/self/fd/{}/{name}", folder.as_raw_fd()))
}

impl Listener {
    pub fn bind(folder: &Path) -> io::Result<Self> {
        let listener = at_socket(folder, SOCKET, listen_privately)?;
        let (path, (sender, callers)) = (folder.join(SOCKET), mpsc::channel());
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let sender = sender.clone();
                thread::spawn(move || sender.send(Caller::hear(stream)?).ok());
            }
        });
        Ok(Self { callers, path })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut bytes = Vec::new();
    encode(message, &mut bytes).map_err(io::Error::other)?;
    stream.write_all(&bytes)
}

fn receive<T: DeserializeOwned>(mut stream: &UnixStream, decoder: &mut Decoder) -> io::Result<T> {
    let mut buffer = [0; 4096];
    loop {
        if let Some(message) = decoder.pop().map_err(io::Error::other)? {
            return Ok(message);
        }
        match stream.read(&mut buffer)? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            count => decoder.push(&buffer[..count]),
        }
    }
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
            Err(_) if began.elapsed() < APPEARANCE => thread::sleep(Duration::from_millis(50)),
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
    let (stream, mut decoder) = (connect(target)?, Decoder::default());
    // If these fail, what there is to read says why.
    for command in [Command::Hello(VERSION), Command::Request { id: 0, request }] {
        send(&stream, &command).ok();
    }
    loop {
        match receive(&stream, &mut decoder) {
            Ok(Event::Reply { reply, .. }) => return Ok(reply),
            Ok(Event::Exec { news, .. }) => on_news(news),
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
        let _listener = Listener::bind(folder.path()).unwrap();
        let stream = connect(&Target::Folder(folder.path().into())).unwrap();
        send(&stream, &Command::Hello(VERSION + 1)).unwrap();
        let Ok(Event::Failed(cause)) = receive(&stream, &mut Decoder::default()) else {
            panic!("it was not refused");
        };
        let names = format!("protocol {VERSION}, and this vtctl speaks {}", VERSION + 1);
        assert!(cause.contains(&names), "{cause}");
    }
}
