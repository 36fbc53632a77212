//! The files that an image is made of, in a folder or in a tar. No name leads out of either.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use vtsim_formats::{ACCEPTED_COMPRESSIONS, Compression, decompress};

use crate::archive::{Archive, Content, Slice};
use crate::failure::{Failure, refuse};
use crate::limits::Room;
use crate::members::{Kind, Member, Members, Next};
use crate::store::DataFile;
use crate::tarball::{self, Item, Tree};

/// An image has one of these at its top.
const MARKS: [&str; 3] = ["index.json", "manifest.json", "repositories"];
/// A root file system has one of these, and an image has none.
const ROOT_FOLDERS: [&str; 5] = ["bin", "etc", "lib", "sbin", "usr"];
const NO_IMAGE: &str = "is not a container image: it has no manifest.json or index.json; give a plain root file system as `rootfs`";

pub enum Files {
    /// Its path has no links in it.
    Folder(PathBuf),
    Tar {
        archive: Archive,
        /// The folder in the tar that has the image.
        top: PathBuf,
    },
}

impl Files {
    /// Refuses a folder that is plainly no image, before anything walks through it.
    pub fn in_folder(source: &Path) -> Result<Self, Failure> {
        let mut top = fs::canonicalize(source)?;
        while !MARKS.iter().any(|mark| top.join(mark).exists()) {
            let children = fs::read_dir(&top)?.take(2);
            match &children.collect::<Result<Vec<_>, _>>()?[..] {
                [only] if only.file_type()?.is_dir() => top = only.path(),
                _ => return refuse(NO_IMAGE),
            }
        }
        Ok(Self::Folder(top))
    }

    pub fn in_tar(file: File, room: Room) -> Result<Self, Failure> {
        let archive = read_tar(file.into(), room);
        let archive = archive.map_err(|failure| {
            failure.after(format!(
                "is not a readable image archive, {ACCEPTED_COMPRESSIONS}"
            ))
        })?;
        let Some(archive) = archive else {
            return refuse(NO_IMAGE);
        };
        let mut top = PathBuf::new();
        while !MARKS.iter().any(|mark| archive.has(top.join(mark))) {
            let children = Vec::from_iter(archive.children(&top).take(2).map(PathBuf::from));
            match <[_; 1]>::try_from(children) {
                Ok([only]) => top = only,
                Err(_) => return refuse(NO_IMAGE),
            }
        }
        Ok(Self::Tar { archive, top })
    }

    pub fn has(&self, name: &str) -> bool {
        match self {
            Self::Folder(top) => top.join(name).symlink_metadata().is_ok(),
            Self::Tar { archive, top } => archive.has(top.join(name)),
        }
    }

    pub fn open(&self, name: &str) -> Result<Box<dyn Read>, Failure> {
        let missing = || Failure::Refused(format!("lacks the file {name}"));
        match self {
            Self::Folder(top) => {
                let path = fs::canonicalize(top.join(name)).map_err(|_| missing())?;
                if !path.starts_with(top) {
                    return refuse(format!("names {name}, which leads out of its folder"));
                }
                // Opening a pipe would wait for a writer.
                if !path.is_file() {
                    return Err(missing());
                }
                match File::open(path) {
                    Ok(file) => Ok(Box::new(file)),
                    Err(error) => refuse(format!("has {name}, which cannot be read: {error}")),
                }
            }
            Self::Tar { archive, top } => {
                match &archive.follow(&top.join(name)).ok_or_else(missing)?.content {
                    Content::Slice(slice) => Ok(Box::new(
                        SliceReader {
                            file: slice.file.clone(),
                            offset: slice.offset,
                        }
                        .take(slice.length),
                    )),
                    _ => Err(missing()),
                }
            }
        }
    }
}

/// The files of a plain tar are read where they are. A compressed one is unpacked into a temporary
/// file first, since its manifest may come last. None for a root file system.
fn read_tar(file: Arc<File>, mut room: Room) -> Result<Option<Archive>, Failure> {
    let mut content = BufReader::new(&*file);
    if Compression::of(content.fill_buf()?).is_none() {
        let file_bytes = file.metadata()?.len();
        let mut members = Members::new(content);
        return read_members(&mut members, &mut room, |members| {
            match members.seek_past()? {
                Some((offset, length)) if offset + length > file_bytes => refuse("it is cut off"),
                Some((offset, length)) => Ok(Slice {
                    file: file.clone(),
                    offset,
                    length,
                }),
                None => {
                    let mut copy = DataFile::temporary().map_err(Failure::Host)?;
                    let slice = copy.append(members)?;
                    copy.finish(&[]).map_err(Failure::Host)?;
                    Ok(slice)
                }
            }
        });
    }
    let mut copy = DataFile::temporary().map_err(Failure::Host)?;
    let mut members = Members::new(decompress(content)?);
    let archive = read_members(&mut members, &mut room, |members| copy.append(members))?;
    if archive.is_some() {
        tarball::check_end(members.into_rest(), &mut room)?;
        copy.finish(&[]).map_err(Failure::Host)?;
    }
    Ok(archive)
}

fn read_members<R: Read>(
    members: &mut Members<R>,
    room: &mut Room,
    mut take_content: impl FnMut(&mut Members<R>) -> Result<Slice, Failure>,
) -> Result<Option<Archive>, Failure> {
    let mut tree = Tree::default();
    while let Next::Member(Member {
        kind, path, target, ..
    }) = members.next(room)?
    {
        if ROOT_FOLDERS.iter().any(|name| path.starts_with(name)) {
            return Ok(None);
        }
        let item = match kind {
            Kind::File => Item::Entry(Content::Slice(take_content(members)?.into()).into()),
            Kind::Folder => Item::Entry(Content::Folder.into()),
            Kind::Link => Item::Entry(Content::Link(target).into()),
            Kind::HardLink => Item::HardLink(target),
            Kind::Device => Item::Device,
        };
        tree.add(&path, item, room)?;
    }
    Ok(Some(tree.archive))
}

/// Reads without moving the file's own position, which others share.
struct SliceReader {
    file: Arc<File>,
    offset: u64,
}

impl Read for SliceReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}
