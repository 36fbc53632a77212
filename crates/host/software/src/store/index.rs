//! An archive whose files are slices of one file, as bytes.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::archive::{Archive, Content, Entry, Slice, Xattrs};

/// An archive, and what else its reader wants to remember.
pub struct Unpacked<T> {
    pub archive: Archive,
    pub details: T,
}

#[derive(Serialize, Deserialize)]
struct Record<'a> {
    #[serde(with = "serde_bytes")]
    path: &'a [u8],
    #[serde(borrow)]
    content: Stored<'a>,
    mode: u32,
    owner: (u32, u32),
    modified: u32,
    xattrs: Xattrs,
}

#[derive(Serialize, Deserialize)]
enum Stored<'a> {
    Folder,
    Link(#[serde(with = "serde_bytes")] &'a [u8]),
    File {
        offset: u64,
        length: u64,
    },
    /// The number of the record that has the file's first name.
    HardLink(usize),
}

/// The details, and then a record for each entry.
pub fn encode(unpacked: &Unpacked<impl Serialize>) -> Vec<u8> {
    const INFALLIBLE: &str = "a vector takes any bytes";
    let mut bytes = postcard::to_stdvec(&unpacked.details).expect(INFALLIBLE);
    let mut first_names = HashMap::new();
    for (number, (path, entry)) in unpacked.archive.entries().enumerate() {
        let content = match &entry.content {
            Content::Folder => Stored::Folder,
            Content::Link(target) => Stored::Link(target.as_os_str().as_bytes()),
            Content::Slice(slice) => match *first_names.entry(entry.file_id()).or_insert(number) {
                first if first < number => Stored::HardLink(first),
                _ => Stored::File {
                    offset: slice.offset,
                    length: slice.length,
                },
            },
            other => unreachable!("a tar does not unpack to {other:?}"),
        };
        let record = Record {
            path: path.as_os_str().as_bytes(),
            content,
            mode: entry.mode,
            owner: entry.owner,
            modified: entry.modified,
            xattrs: entry.xattrs.clone(),
        };
        bytes = postcard::to_extend(&record, bytes).expect(INFALLIBLE);
    }
    bytes
}

/// None unless it describes a tree, with its files in the first `data_bytes` of `file`.
pub fn decode<T: DeserializeOwned>(
    bytes: &[u8],
    file: &Arc<File>,
    data_bytes: u64,
) -> Option<Unpacked<T>> {
    let (details, mut rest) = postcard::take_from_bytes(bytes).ok()?;
    let mut entries: Vec<(PathBuf, Entry)> = Vec::new();
    while !rest.is_empty() {
        let record: Record;
        (record, rest) = postcard::take_from_bytes(rest).ok()?;
        let content = match record.content {
            Stored::Folder => Content::Folder,
            Stored::Link(target) => Content::Link(OsStr::from_bytes(target).into()),
            Stored::File { offset, length } if offset.checked_add(length)? <= data_bytes => {
                let file = file.clone();
                Content::Slice(
                    Slice {
                        file,
                        offset,
                        length,
                    }
                    .into(),
                )
            }
            Stored::File { .. } => return None,
            Stored::HardLink(first) => match &entries.get(first)?.1.content {
                Content::Slice(slice) => Content::Slice(slice.clone()),
                _ => return None,
            },
        };
        let entry = Entry {
            content,
            mode: record.mode,
            owner: record.owner,
            modified: record.modified,
            xattrs: record.xattrs,
        };
        entries.push((OsStr::from_bytes(record.path).into(), entry));
    }
    let archive = Archive::from_entries(entries)?;
    Some(Unpacked { archive, details })
}
