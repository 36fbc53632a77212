//! The records of a pax header, each `LENGTH KEY=VALUE` and a newline.
//!
//! Only the length says where one ends, since a value may hold any bytes.

use std::io;

use crate::archive::Xattrs;
use crate::xattrs;

/// What overrides the next member's own header.
#[derive(Default)]
pub struct Overrides {
    pub path: Option<Vec<u8>>,
    pub target: Option<Vec<u8>>,
    pub size: Option<u64>,
    pub uid: Option<u64>,
    pub gid: Option<u64>,
    pub modified: Option<u64>,
    pub xattrs: Xattrs,
    pub is_sparse: bool,
}

impl Overrides {
    pub fn add_records(&mut self, mut records: &[u8]) -> io::Result<()> {
        // Some writers pad the records with zeros.
        while records.first().is_some_and(|byte| *byte != 0) {
            let added = take_record(&mut records).and_then(|(key, value)| self.add(key, value));
            added.ok_or_else(|| io::Error::other("a pax header is damaged"))?;
        }
        Ok(())
    }

    fn add(&mut self, key: &[u8], value: &[u8]) -> Option<()> {
        if let Some(name) = key.strip_prefix(b"SCHILY.xattr.") {
            if xattrs::is_kept(name) {
                self.xattrs.insert(name.into(), value.into());
            }
            return Some(());
        }
        match key {
            _ if value.is_empty() => {}
            b"path" => self.path = Some(value.into()),
            b"linkpath" => self.target = Some(value.into()),
            b"size" => self.size = Some(number(value)?),
            b"uid" => self.uid = Some(number(value)?),
            b"gid" => self.gid = Some(number(value)?),
            b"mtime" if value.starts_with(b"-") => self.modified = Some(0),
            b"mtime" => self.modified = number(value.split(|byte| *byte == b'.').next()?),
            _ => self.is_sparse |= key.starts_with(b"GNU.sparse."),
        }
        Some(())
    }
}

fn take_record<'a>(records: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let space = records.iter().position(|byte| *byte == b' ')?;
    let length = number(&records[..space])?.try_into().ok()?;
    let record = records.split_off(..length)?;
    let text = record.get(space + 1..)?.strip_suffix(b"\n")?;
    let equals = text.iter().position(|byte| *byte == b'=')?;
    Some((&text[..equals], &text[equals + 1..]))
}

fn number(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok()?.parse().ok()
}
