//! All that one node has in xenstore, and the answers to its requests. It is pure.
//!
//! The node is its only client, and is held while it waits for an answer. So there are no rights, and
//! a transaction's writes take effect at once. A watch fires only for a device's `state`: that is
//! what drivers wait for, and they would answer any other event with further requests.

use std::collections::{BTreeMap, BTreeSet};

use super::wire::{
    DIRECTORY, ERROR, MAX_BODY_BYTES, MKDIR, Message, READ, REMOVE, RESET_WATCHES, TRANSACTION_END,
    TRANSACTION_START, UNWATCH, WATCH, WATCH_EVENT, WRITE,
};

/// What a node may make of Dom0's memory. One with all its cards and disks needs under half.
const MAX_KEYS: usize = 2048;
const MAX_WATCHES: usize = 128;
const MAX_BACKLOG_BYTES: usize = 1 << 20;

const DONE: &str = "OK\0";

/// A path that does not start with a slash is under the domain's own folder.
#[derive(Clone, Default)]
pub struct Keys {
    values: BTreeMap<String, String>,
    /// The node's, each with its token.
    watches: BTreeSet<(String, String)>,
    /// The bytes that have come from the node, and those that are yet to go to it.
    pub requests: Vec<u8>,
    pub replies: Vec<u8>,
}

fn is_within(path: &str, folder: &str) -> bool {
    let rest = path.strip_prefix(folder);
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Keys {
    /// A folder has an empty value.
    pub fn read(&self, path: &str) -> Option<&str> {
        let value = self.values.get(path).map(String::as_str);
        value.or_else(|| self.below(path).next().map(|_| ""))
    }

    /// The rest of each path in that folder.
    fn below(&self, folder: &str) -> impl Iterator<Item = &str> {
        let prefix = format!("{folder}/");
        let paths = self.values.range(prefix.clone()..);
        paths.map_while(move |(path, _)| path.strip_prefix(&prefix))
    }

    pub fn write(&mut self, path: &str, value: &str) {
        self.values.insert(path.into(), value.into());
        if !path.ends_with("/state") || self.replies.len() > MAX_BACKLOG_BYTES {
            return;
        }
        for (_, token) in self.watches.iter().filter(|(it, _)| is_within(path, it)) {
            Message::new(WATCH_EVENT, format!("{path}\0{token}\0")).append_to(&mut self.replies);
        }
    }

    /// Answers the whole requests, and returns the paths that they have changed.
    pub fn serve(&mut self) -> Vec<String> {
        let mut changed = Vec::new();
        while let Some(request) = Message::take(&mut self.requests) {
            let (kind, body) = match self.carry_out(&request, &mut changed) {
                Ok(body) if body.len() <= MAX_BODY_BYTES => (request.kind, body),
                Ok(_) => (ERROR, "E2BIG\0".into()),
                Err(name) => (ERROR, format!("{name}\0")),
            };
            if self.replies.len() <= MAX_BACKLOG_BYTES {
                let ids = request.ids;
                Message { kind, ids, body }.append_to(&mut self.replies);
            }
        }
        // No request is so long.
        if self.requests.len() > 2 * MAX_BODY_BYTES {
            self.requests.clear();
        }
        changed
    }

    /// An error is the name of an errno.
    fn carry_out(
        &mut self,
        request: &Message,
        changed: &mut Vec<String>,
    ) -> Result<String, &'static str> {
        let (path, rest) = request.body.split_once('\0').ok_or("EINVAL")?;
        let watch = || (path.into(), rest.trim_end_matches('\0').into());
        match request.kind {
            READ => return Ok(self.read(path).ok_or("ENOENT")?.into()),
            DIRECTORY => {
                self.read(path).ok_or("ENOENT")?;
                let names = self.below(path).filter_map(|rest| rest.split('/').next());
                let names = BTreeSet::from_iter(names).into_iter();
                return Ok(names.flat_map(|name| [name, "\0"]).collect());
            }
            TRANSACTION_START => return Ok("1\0".into()),
            TRANSACTION_END => {}
            WRITE | MKDIR if self.values.len() >= MAX_KEYS => return Err("ENOSPC"),
            MKDIR => drop(self.values.entry(path.into()).or_default()),
            WRITE => {
                self.write(path, rest);
                changed.push(path.into());
            }
            REMOVE => {
                self.remove(path);
                changed.push(path.into());
            }
            WATCH
                if self.watches.len() >= MAX_WATCHES || self.replies.len() > MAX_BACKLOG_BYTES =>
            {
                return Err("E2BIG");
            }
            // A watch fires once at its start.
            WATCH => {
                self.watches.insert(watch());
                Message::new(WATCH_EVENT, request.body.clone()).append_to(&mut self.replies);
            }
            UNWATCH => self.watches.take(&watch()).map(drop).ok_or("ENOENT")?,
            RESET_WATCHES => self.watches.clear(),
            _ => return Err("ENOSYS"),
        }
        Ok(DONE.into())
    }

    pub fn remove(&mut self, folder: &str) {
        self.values.retain(|path, _| !is_within(path, folder));
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    fn ask(keys: &mut Keys, kind: u32, body: &str) -> Vec<(u32, String)> {
        Message::new(kind, body.into()).append_to(&mut keys.requests);
        keys.serve();
        let replies = std::iter::from_fn(|| Message::take(&mut keys.replies));
        replies.map(|reply| (reply.kind, reply.body)).collect()
    }

    #[test]
    fn a_clone_keeps_its_templates_watches_and_none_of_its_later_keys() {
        let mut template = Keys::default();
        let first = (WATCH_EVENT, "device\0t\0".into());
        assert_eq!(
            ask(&mut template, WATCH, "device\0t\0"),
            [first, (WATCH, DONE.into())]
        );
        let mut clone = template.clone();
        for path in ["device/vif/0/mac", "device/vif/0/state", "device-x/state"] {
            clone.write(path, "1");
        }
        clone.write("device/vif/10/mac", "2");
        let event = (WATCH_EVENT, "device/vif/0/state\0t\0".into());
        assert_eq!(
            ask(&mut clone, DIRECTORY, "device/vif\0"),
            [event, (DIRECTORY, ["0\0", "10\0"].concat())]
        );
        let missing = [(ERROR, "ENOENT\0".to_owned())];
        assert_eq!(ask(&mut template, READ, "device/vif/0/mac\0"), missing);
        ask(&mut clone, REMOVE, "device/vif/0\0");
        assert_eq!(ask(&mut clone, READ, "device/vif/0\0"), missing);
        assert_eq!(clone.read("device/vif/10/mac"), Some("2"));
    }

    #[test]
    fn a_node_that_never_listens_cannot_fill_dom0() {
        let (mut keys, mut random) = (Keys::default(), ChaCha8Rng::seed_from_u64(1));
        for _ in 0..30_000 {
            let body = format!("{}/state\0{:300}\0", random.random::<u16>(), 0);
            let kind = [READ, WRITE, WATCH, MKDIR, 99][random.random_range(0..5)];
            Message::new(kind, body).append_to(&mut keys.requests);
            keys.serve();
        }
        assert_eq!(
            [keys.values.len(), keys.watches.len()],
            [MAX_KEYS, MAX_WATCHES]
        );
        assert!(keys.replies.len() < MAX_BACKLOG_BYTES + MAX_BODY_BYTES);
        keys.requests = vec![0xff; 3 * MAX_BODY_BYTES];
        keys.serve();
        assert!(keys.requests.is_empty());
    }
}
