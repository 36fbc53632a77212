//! Who sends commands and gets events, and the socket that they come in by.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nsx_abi::VirtualTime;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use vtsim_protocol::daemon::{Command, Event, ExecNews, Refusal, Status};
use vtsim_protocol::framing::{Decoder, encode};

pub type Commands = UnboundedSender<(Command, Client)>;
pub type Inbox = UnboundedReceiver<(Command, Client)>;

#[derive(Clone)]
pub struct Client(UnboundedSender<Event>);

/// Whoever waits for the answer to one request.
pub struct Asker {
    /// None for a request of the daemon's own, and for one that a rewind repeats.
    client: Option<Client>,
    id: u64,
}

impl Client {
    pub fn new() -> (Self, UnboundedReceiver<Event>) {
        let (sender, events) = mpsc::unbounded_channel();
        (Self(sender), events)
    }

    /// A client that has gone needs no answer.
    pub fn send(&self, event: Event) {
        self.0.send(event).ok();
    }

    pub async fn gone(&self) {
        self.0.closed().await;
    }

    pub fn asker(self, id: u64) -> Asker {
        Asker {
            client: Some(self),
            id,
        }
    }

    pub fn submit(&self, command: Command, commands: &Commands) -> Result<()> {
        ensure!(
            commands.send((command, self.clone())).is_ok(),
            "the daemon is ending"
        );
        Ok(())
    }
}

impl Asker {
    pub const NOBODY: Self = Self {
        client: None,
        id: 0,
    };

    pub fn tell(&self, news: ExecNews) {
        self.send(Event::Exec { id: self.id, news });
    }

    pub fn tell_carried_out(&self, at: VirtualTime) {
        self.send(Event::CarriedOut { id: self.id, at });
    }

    pub fn is_nobody(&self) -> bool {
        self.client.is_none()
    }

    pub fn is_gone(&self) -> bool {
        self.client.as_ref().is_some_and(|it| it.0.is_closed())
    }

    pub fn answer(self, status: Status) {
        self.reply(Ok(status));
    }

    /// Nothing was done.
    pub fn refuse(self, cause: impl Into<String>) {
        self.reply(Err(Refusal::BadRequest(cause.into())));
    }

    /// The request was sound, but something came before it was met.
    pub fn give_up(self, cause: impl Into<String>) {
        self.reply(Err(Refusal::Unmet(cause.into())));
    }

    fn reply(self, reply: Result<Status, Refusal>) {
        self.send(Event::Reply { id: self.id, reply });
    }

    fn send(&self, event: Event) {
        if let Some(client) = &self.client {
            client.send(event);
        }
    }
}

pub async fn listen(path: &Path, commands: Commands) -> Result<()> {
    let listener = bind(path)
        .await
        .with_context(|| format!("cannot listen at {}", path.display()))?;
    loop {
        let (stream, _) = listener.accept().await?;
        let commands = commands.clone();
        tokio::spawn(async move {
            if let Err(error) = converse(stream, commands).await {
                tracing::warn!("dropped a client: {error:#}");
            }
        });
    }
}

async fn bind(path: &Path) -> Result<UnixListener> {
    if let Some(folder) = path.parent() {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder)?;
    }
    if path.exists() {
        ensure!(
            UnixStream::connect(path).await.is_err(),
            "another daemon is there"
        );
        fs::remove_file(path)?;
    }
    let listener = vtsim_protocol::socket::listen_privately(path)?;
    listener.set_nonblocking(true)?;
    Ok(UnixListener::from_std(listener)?)
}

async fn converse(mut stream: UnixStream, commands: Commands) -> Result<()> {
    let (client, mut events) = Client::new();
    let mut decoder = Decoder::default();
    let mut buffer = vec![0; 4096];
    let mut has_greeted = false;
    loop {
        tokio::select! {
            biased;
            Some(event) = events.recv() => send(&mut stream, &event).await?,
            count = stream.read(&mut buffer) => match count? {
                0 => return Ok(()),
                count => decoder.push(&buffer[..count]),
            },
        }
        while let Some(command) = decoder.pop()? {
            if has_greeted {
                client.submit(command, &commands)?;
            } else if let Some(refusal) = command.refusal_as_greeting("nnc-daemon") {
                return send(&mut stream, &refusal).await;
            }
            has_greeted = true;
        }
    }
}

async fn send(stream: &mut UnixStream, event: &Event) -> Result<()> {
    let mut bytes = Vec::new();
    encode(event, &mut bytes)?;
    Ok(stream.write_all(&bytes).await?)
}
