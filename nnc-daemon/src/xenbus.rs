//! What a backend needs for its handshake in xenstore: the states of a device, a node's keys, and
//! watches behind a descriptor.
//!
//! On the direct path the daemon is the nodes' xenstore: [`own`] serves each its [`keys`]. Netback
//! and `xl` need [`xenstored`]. Both speak the messages of [`wire`].

mod keys;
mod own;
mod wire;
mod xenstored;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;

use vtsim_libxc::DomainId;

pub use keys::Keys;
use own::Fired;
pub use own::OwnStore;

/// From Xen's `public/io/xenbus.h`.
pub const INITIALISING: u32 = 1;
pub const AWAITING_FRONTEND: u32 = 2;
pub const INITIALISED: u32 = 3;
pub const CONNECTED: u32 = 4;
pub const CLOSING: u32 = 5;
pub const CLOSED: u32 = 6;
pub const RECONFIGURING: u32 = 7;
pub const RECONFIGURED: u32 = 8;

const DOM0: DomainId = DomainId(0);

/// A path that does not start with a slash is under the domain's own folder.
#[derive(Clone)]
pub enum Store {
    Own(Rc<OwnStore>),
    Xenstored(Rc<vtsim_libxc::Store>),
}

/// Who may write in a folder. The other may read.
#[derive(Clone, Copy)]
pub enum Writer {
    Node,
    Dom0,
}

pub fn absolute(domain: DomainId, path: &str) -> String {
    match path.starts_with('/') {
        true => path.into(),
        false => format!("/local/domain/{}/{path}", domain.0),
    }
}

impl Store {
    /// None unless it is there, and a number.
    pub fn read_number(&self, domain: DomainId, path: &str) -> Option<u32> {
        let text = match self {
            Self::Own(store) => store.read(domain, path),
            Self::Xenstored(store) => store.read(&absolute(domain, path)),
        };
        text.ok()?.parse().ok()
    }

    pub fn write(&self, domain: DomainId, path: &str, value: &str) -> io::Result<()> {
        match self {
            Self::Own(store) => store.write(domain, path, value),
            Self::Xenstored(store) => store.write(&absolute(domain, path), value),
        }
    }

    /// Makes a folder with these keys, in this order. A driver starts when it sees a `state`.
    pub fn make_folder(
        &self,
        domain: DomainId,
        (folder, writer): (&str, Writer),
        entries: &[(&str, &str)],
    ) -> io::Result<()> {
        if let Self::Xenstored(store) = self {
            let (owner, reader) = match writer {
                Writer::Node => (domain, DOM0),
                Writer::Dom0 => (DOM0, domain),
            };
            store.make_folder(&absolute(domain, folder), owner, reader)?;
        }
        let mut entries = entries.iter();
        entries.try_for_each(|(key, value)| self.write(domain, &format!("{folder}/{key}"), value))
    }

    /// For a domain that is about to go. In the daemon's own store, its keys go with it.
    pub fn remove(&self, path: &str) -> io::Result<()> {
        match self {
            Self::Own(_) => Ok(()),
            Self::Xenstored(store) => store.remove(path),
        }
    }

    pub fn watches(&self) -> io::Result<Watches> {
        Ok(match self {
            Self::Own(store) => Watches::Own(store.clone(), Fired::new()?.into()),
            Self::Xenstored(_) => Watches::Xenstored(xenstored::Watches::open()?),
        })
    }
}

/// Readable when one has fired.
pub enum Watches {
    Own(Rc<OwnStore>, Rc<Fired>),
    Xenstored(xenstored::Watches),
}

impl Watches {
    /// It fires once at the start.
    pub fn add(&mut self, domain: DomainId, path: &str, token: u32) -> io::Result<()> {
        match self {
            Self::Own(store, fired) => store.watch(domain, path, fired, token),
            Self::Xenstored(watches) => watches.add(&absolute(domain, path), token),
        }
    }

    /// As [`Store::remove`].
    pub fn remove(&mut self, domain: DomainId, path: &str, token: u32) -> io::Result<()> {
        match self {
            Self::Own(..) => Ok(()),
            Self::Xenstored(watches) => watches.remove(&absolute(domain, path), token),
        }
    }

    /// The token of the next that has fired.
    pub fn next(&mut self) -> io::Result<Option<u32>> {
        match self {
            Self::Own(_, fired) => fired.pop(),
            Self::Xenstored(watches) => watches.next(),
        }
    }
}

impl AsFd for Watches {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Own(_, fired) => fired.as_fd(),
            Self::Xenstored(watches) => watches.as_fd(),
        }
    }
}
