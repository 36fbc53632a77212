//! A run's end of its control socket.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;
use std::{fs, thread};

use vtsim_plan::VirtualTime;
use vtsim_protocol::daemon::{Command, Event, ExecNews, Refusal, Request, Status};
use vtsim_protocol::framing::Decoder;
use vtsim_protocol::shell::Input;
use vtsim_protocol::socket::listen_privately;
use vtsim_results::files::SOCKET;

use crate::socket::{at_socket, receive, send};

/// A paused rig would call vtctl in a tight loop, so each of its calls waits this long for a command.
const PAUSED_WAIT: Duration = Duration::from_millis(200);

/// A request, and the connection that waits for its answer.
struct Caller {
    request: Request,
    id: u64,
    stream: UnixStream,
}

impl Caller {
    fn read_request(stream: UnixStream) -> Option<Self> {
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

    /// Queues the connection's request. For a shell, it then waits for the user to go, and hangs up.
    fn serve(stream: UnixStream, queue: &Sender<Self>) -> Option<()> {
        let caller = Self::read_request(stream)?;
        let Request::Shell(shell) = &caller.request else {
            return queue.send(caller).ok();
        };
        let mut hang_up = Self {
            request: Request::Input(shell.token, Input::HangUp),
            id: caller.id,
            stream: caller.stream.try_clone().ok()?,
        };
        queue.send(caller).ok()?;
        io::copy(&mut hang_up.stream, &mut io::sink()).ok();
        queue.send(hang_up).ok()
    }

    fn is_shell(&self) -> bool {
        matches!(self.request, Request::Shell(_))
    }

    fn is_rewind(&self) -> bool {
        matches!(self.request, Request::Rewind(_))
    }

    fn send_news(&self, news: ExecNews) {
        send(&self.stream, &Event::Exec { id: self.id, news }).ok();
    }

    /// A caller that has gone needs no answer.
    fn answer(self, reply: Result<Status, Refusal>) {
        send(&self.stream, &Event::Reply { id: self.id, reply }).ok();
    }
}

impl Drop for Caller {
    /// Closing is not enough for a shell, whose connection is also being read.
    fn drop(&mut self) {
        self.stream.shutdown(Shutdown::Both).ok();
    }
}

/// Threads read the requests, and queue them for [`Server::serve`].
pub struct Server {
    path: PathBuf,
    listener: UnixListener,
    queue: Receiver<Caller>,
    /// Until the run has first got this far, and during a rewind, callers can only ask for its
    /// status. The others are `early`.
    opens_at: VirtualTime,
    early: Vec<Caller>,
    /// Callers whose requests have gone to the daemon, by the `id` that they went with.
    forwarded: BTreeMap<u64, Caller>,
    next_id: u64,
}

impl Server {
    pub fn bind(folder: &Path, opens_at: VirtualTime) -> io::Result<Self> {
        let listener = at_socket(folder, SOCKET, listen_privately)?;
        let (sender, queue) = mpsc::channel();
        let acceptor = listener.try_clone()?;
        thread::spawn(move || {
            // That is the error of a listener that has been shut down.
            let is_over = |error: &io::Error| error.kind() == ErrorKind::InvalidInput;
            let attempts = acceptor.incoming();
            for stream in attempts
                .take_while(|it| !it.as_ref().is_err_and(is_over))
                .flatten()
            {
                let sender = sender.clone();
                thread::spawn(move || Caller::serve(stream, &sender));
            }
        });
        Ok(Self {
            path: folder.join(SOCKET),
            listener,
            queue,
            opens_at,
            early: Vec::new(),
            forwarded: BTreeMap::new(),
            next_id: 0,
        })
    }

    /// Answers requests for the status from the `latest` one, so that looking at a run does not
    /// change it. Other requests get the `refusal` if there is one, and are otherwise returned with
    /// the id for their answers. None comes after a rewind, until that has its answer.
    pub fn serve(&mut self, latest: &Status, refusal: Option<&str>) -> Vec<(u64, Request)> {
        let mut requests = Vec::new();
        // Until time 0 callers stay in the queue, so that they cannot change how the nodes boot.
        if latest.nodes.is_empty() {
            return requests;
        }
        if latest.sys_lvt >= self.opens_at {
            self.opens_at = VirtualTime::ZERO;
        }
        let mut is_open =
            self.opens_at == VirtualTime::ZERO && !self.forwarded.values().any(Caller::is_rewind);
        let mut callers = std::mem::take(&mut self.early);
        if latest.paused && callers.is_empty() && self.forwarded.values().all(Caller::is_shell) {
            callers.extend(self.queue.recv_timeout(PAUSED_WAIT));
        }
        callers.extend(self.queue.try_iter());
        for caller in callers {
            match (&caller.request, refusal) {
                (Request::Status, _) => caller.answer(Ok(latest.clone())),
                _ if !is_open => self.early.push(caller),
                (_, Some(cause)) => caller.answer(Err(Refusal::BadRequest(cause.into()))),
                (request, None) => {
                    requests.push((self.next_id, request.clone()));
                    is_open = !caller.is_rewind();
                    self.forwarded.insert(self.next_id, caller);
                    self.next_id += 1;
                }
            }
        }
        requests
    }

    /// Answers all whose requests have gone to the daemon, but for the one with this `id`.
    pub fn give_up_others(&mut self, id: u64, cause: &str) {
        for (_, caller) in self.forwarded.extract_if(.., |other, _| *other != id) {
            caller.answer(Err(Refusal::Unmet(cause.into())));
        }
    }

    pub fn pass_on_news(&self, id: u64, news: ExecNews) {
        if let Some(caller) = self.forwarded.get(&id) {
            caller.send_news(news);
        }
    }

    pub fn pass_on_reply(&mut self, id: u64, reply: Result<Status, Refusal>) {
        if let Some(caller) = self.forwarded.remove(&id) {
            caller.answer(reply);
        }
    }

    /// Hangs up on all who still wait. They get an answer first if the run has a `last` status,
    /// which it has unless it failed or was interrupted.
    pub fn dismiss_callers(&mut self, last: Option<&Status>) {
        let forwarded = std::mem::take(&mut self.forwarded);
        for caller in forwarded
            .into_values()
            .chain(self.early.drain(..))
            .chain(self.queue.try_iter())
        {
            match (last, &caller.request) {
                (Some(status), Request::Status) => caller.answer(Ok(status.clone())),
                (Some(_), _) => caller.answer(Err(Refusal::Unmet("the run has ended".into()))),
                (None, _) => {}
            }
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
        socket2::SockRef::from(&self.listener)
            .shutdown(Shutdown::Both)
            .ok();
    }
}
