//! The daemon's own xenstore, in which each node has its [`Keys`] apart from the others'.
//!
//! Xenstored looks at every domain and every watch for each request, and could not give a clone its
//! template's watches.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;

use nix::sys::eventfd::{EfdFlags, EventFd};
use vtsim_channel::{Events, Port, StoreRing};
use vtsim_libxc::DomainId;

use super::keys::Keys;

struct Client {
    keys: Keys,
    ring: StoreRing,
    /// The daemon's, by their paths.
    watches: BTreeMap<String, (Rc<Fired>, u32)>,
}

pub struct OwnStore {
    events: Rc<Events>,
    clients: RefCell<BTreeMap<u32, Client>>,
}

/// The tokens of the watches that have fired. It is readable while there are any.
pub struct Fired {
    tokens: RefCell<VecDeque<u32>>,
    signal: EventFd,
}

impl Fired {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            tokens: RefCell::default(),
            signal: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
        })
    }

    fn push(&self, token: u32) -> io::Result<()> {
        self.tokens.borrow_mut().push_back(token);
        Ok(self.signal.write(1).map(drop)?)
    }

    pub fn pop(&self) -> io::Result<Option<u32>> {
        let mut tokens = self.tokens.borrow_mut();
        if tokens.len() == 1 {
            self.signal.read()?;
        }
        Ok(tokens.pop_front())
    }
}

impl AsFd for Fired {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.signal.as_fd()
    }
}

impl OwnStore {
    pub fn new(events: Rc<Events>) -> Self {
        let clients = RefCell::default();
        Self { events, clients }
    }

    /// Returns the port that calls for [`OwnStore::serve`].
    pub fn attach(&self, domain: DomainId, remote: Port, keys: Keys) -> io::Result<Port> {
        let ring = StoreRing::attach(&self.events, domain.0, remote)?;
        let (port, watches) = (ring.port(), BTreeMap::new());
        let client = Client {
            keys,
            ring,
            watches,
        };
        self.clients.borrow_mut().insert(domain.0, client);
        Ok(port)
    }

    /// The caller must unbind its port.
    pub fn detach(&self, domain: DomainId) -> Option<Keys> {
        Some(self.clients.borrow_mut().remove(&domain.0)?.keys)
    }

    pub fn serve(&self, domain: DomainId) -> io::Result<()> {
        self.with_client(domain, |client| {
            let has_room = client.ring.read(&mut client.keys.requests);
            for path in client.keys.serve() {
                if let Some((fired, token)) = client.watches.get(&path) {
                    fired.push(*token)?;
                }
            }
            match client.ring.write(&mut client.keys.replies) | has_room {
                true => self.events.notify(client.ring.port()),
                false => Ok(()),
            }
        })
    }

    pub fn read(&self, domain: DomainId, path: &str) -> io::Result<String> {
        self.with_client(domain, |client| {
            Ok(client.keys.read(path).ok_or(ErrorKind::NotFound)?.into())
        })
    }

    pub fn write(&self, domain: DomainId, path: &str, value: &str) -> io::Result<()> {
        self.with_client(domain, |client| {
            client.keys.write(path, value);
            match client.ring.write(&mut client.keys.replies) {
                true => self.events.notify(client.ring.port()),
                false => Ok(()),
            }
        })
    }

    /// It fires once at the start, and ends when the domain is detached.
    pub fn watch(
        &self,
        domain: DomainId,
        path: &str,
        fired: &Rc<Fired>,
        token: u32,
    ) -> io::Result<()> {
        self.with_client(domain, |client| {
            client.watches.insert(path.into(), (fired.clone(), token));
            fired.push(token)
        })
    }

    fn with_client<T>(
        &self,
        domain: DomainId,
        work: impl FnOnce(&mut Client) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut clients = self.clients.borrow_mut();
        work(clients.get_mut(&domain.0).ok_or(ErrorKind::NotFound)?)
    }
}
