//! Reads the members of a tar, one after the other, in bounded memory.
//!
//! The tar crate decodes each header. Its own reader would hold a long name of any size in memory,
//! and loses the pax records that have a newline in them, as file capabilities and ACLs may.

mod header;
mod pax;

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Seek};

use tar::{EntryType, GnuExtSparseHeader, GnuSparseHeader, Header};

use crate::limits::{MAX_HEADER_MIB, Room};
pub use header::{Kind, Member};
use pax::Overrides;

pub const BLOCK_BYTES: u64 = 512;

/// How a tar's members came to an end.
#[derive(Clone, Copy, PartialEq)]
pub enum End {
    /// With a block of zeros, as they should.
    Marked,
    AfterMember,
    /// The last file is whole, but is not padded to a whole block.
    Unpadded,
}

pub enum Next {
    Member(Member),
    End(End),
}

/// A stretch of a file: a hole, and then bytes that are in the tar.
struct Piece {
    zeros: u64,
    stored: u64,
}

/// Reading from it gives the content of the latest member.
pub struct Members<R> {
    tar: R,
    /// What is still to be read of the latest member.
    pieces: VecDeque<Piece>,
    padding: u64,
    /// What the coming member's headers have taken so far.
    header_bytes: u64,
}

fn cut_off() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "it is cut off")
}

impl<R: Read> Members<R> {
    pub fn new(tar: R) -> Self {
        Self {
            tar,
            pieces: VecDeque::new(),
            padding: 0,
            header_bytes: 0,
        }
    }

    /// What follows the end.
    pub fn into_rest(self) -> R {
        self.tar
    }

    /// The member's whole size is taken from `room` before any of its content is read.
    pub fn next(&mut self, room: &mut Room) -> io::Result<Next> {
        if !self.skip_rest()? {
            return Ok(Next::End(End::Unpadded));
        }
        let mut overrides = Overrides::default();
        self.header_bytes = 0;
        loop {
            let is_first = self.header_bytes == 0;
            let block = self.read_header_bytes(BLOCK_BYTES)?;
            let header = match block.len() as u64 {
                0 if is_first => return Ok(Next::End(End::AfterMember)),
                BLOCK_BYTES => Header::from_byte_slice(&block),
                _ => return Err(cut_off()),
            };
            if block.iter().all(|byte| *byte == 0) {
                return match overrides.path.or(overrides.target) {
                    None => Ok(Next::End(End::Marked)),
                    Some(_) => Err(cut_off()),
                };
            }
            if !header::is_intact(header) {
                return Err(io::Error::other("a header's checksum is wrong"));
            }
            match header.entry_type() {
                EntryType::XHeader => overrides.add_records(&self.read_extension(header)?)?,
                EntryType::GNULongName => overrides.path = Some(self.read_long_name(header)?),
                EntryType::GNULongLink => overrides.target = Some(self.read_long_name(header)?),
                EntryType::XGlobalHeader => drop(self.read_extension(header)?),
                _ => return self.begin(header, overrides, room).map(Next::Member),
            }
        }
    }

    fn begin(
        &mut self,
        header: &Header,
        overrides: Overrides,
        room: &mut Room,
    ) -> io::Result<Member> {
        let stored = match (header.entry_type(), overrides.size) {
            // These have no content, whatever size they claim.
            (EntryType::Link | EntryType::Symlink | EntryType::Directory, _) => 0,
            (_, Some(size)) => size,
            (_, None) => header.entry_size()?,
        };
        let member = Member::new(header, overrides)?;
        room.take_bytes(stored)?;
        if header.entry_type() == EntryType::GNUSparse {
            self.read_holes(header, stored, room)?;
        } else {
            self.pieces.push_back(Piece { zeros: 0, stored });
        }
        self.padding = stored.next_multiple_of(BLOCK_BYTES) - stored;
        room.take_bytes(self.header_bytes)?;
        room.take_file()?;
        room.take_metadata(member.metadata_bytes())?;
        Ok(member)
    }

    /// GNU tar lists the stretches that are not holes: in the header, and then in further blocks.
    fn read_holes(&mut self, header: &Header, stored: u64, room: &mut Room) -> io::Result<()> {
        let damaged = || io::Error::other("the map of a sparse file is damaged");
        let header = header.as_gnu().ok_or_else(damaged)?;
        let (mut pieces, mut end, mut left) = (VecDeque::new(), 0, stored);
        let mut add = |stretches: &[GnuSparseHeader]| -> io::Result<()> {
            for stretch in stretches.iter().filter(|stretch| !stretch.is_empty()) {
                let (offset, stored) = (stretch.offset()?, stretch.length()?);
                let zeros = offset.checked_sub(end).ok_or_else(damaged)?;
                left = left.checked_sub(stored).ok_or_else(damaged)?;
                room.take_bytes(zeros)?;
                end = offset + stored;
                pieces.push_back(Piece { zeros, stored });
            }
            Ok(())
        };
        add(&header.sparse)?;
        let mut has_more = header.is_extended();
        while has_more {
            let block = self.read_header_bytes(BLOCK_BYTES)?;
            let mut more = GnuExtSparseHeader::new();
            *more.as_mut_bytes() = block.try_into().map_err(|_| cut_off())?;
            add(more.sparse())?;
            has_more = more.is_extended();
        }
        if left > 0 || end != header.real_size()? {
            return Err(damaged());
        }
        self.pieces = pieces;
        Ok(())
    }

    fn read_long_name(&mut self, header: &Header) -> io::Result<Vec<u8>> {
        let mut name = self.read_extension(header)?;
        while name.pop_if(|byte| *byte == 0).is_some() {}
        Ok(name)
    }

    fn read_extension(&mut self, header: &Header) -> io::Result<Vec<u8>> {
        let size = header.entry_size()?;
        let extension = self.read_header_bytes(size)?;
        let padding = size.next_multiple_of(BLOCK_BYTES) - size;
        match extension.len() as u64 == size && self.skip(padding)? {
            true => Ok(extension),
            false => Err(cut_off()),
        }
    }

    /// Gives fewer only at the end of the data.
    fn read_header_bytes(&mut self, count: u64) -> io::Result<Vec<u8>> {
        self.header_bytes = self.header_bytes.saturating_add(count);
        if self.header_bytes > MAX_HEADER_MIB << 20 {
            return Err(io::Error::other(format!(
                "a member's header is over the limit of {MAX_HEADER_MIB} MiB"
            )));
        }
        let mut bytes = Vec::with_capacity(count.try_into().unwrap_or(0));
        self.tar.by_ref().take(count).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Returns whether the latest member's padding was all there.
    fn skip_rest(&mut self) -> io::Result<bool> {
        let unread = self.pieces.drain(..).map(|piece| piece.stored).sum();
        if !self.skip(unread)? {
            return Err(cut_off());
        }
        let padding = std::mem::take(&mut self.padding);
        self.skip(padding)
    }

    fn skip(&mut self, count: u64) -> io::Result<bool> {
        Ok(count == 0 || io::copy(&mut self.tar.by_ref().take(count), &mut io::sink())? == count)
    }
}

impl<R: Read + Seek> Members<R> {
    /// Passes over the latest member's content without reading it, and returns its offset and length.
    /// None if it has holes, and so must be read.
    pub fn seek_past(&mut self) -> io::Result<Option<(u64, u64)>> {
        if self.pieces.iter().any(|piece| piece.zeros > 0) {
            return Ok(None);
        }
        let length: u64 = self.pieces.drain(..).map(|piece| piece.stored).sum();
        let offset = self.tar.stream_position()?;
        self.tar.seek_relative(length.cast_signed())?;
        Ok(Some((offset, length)))
    }
}

impl<R: Read> Read for Members<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(piece) = self.pieces.front_mut() {
            if piece.zeros > 0 {
                let count = io::repeat(0).take(piece.zeros).read(buffer)?;
                piece.zeros -= count as u64;
                return Ok(count);
            }
            if piece.stored > 0 {
                let count = self.tar.by_ref().take(piece.stored).read(buffer)?;
                piece.stored -= count as u64;
                return match count {
                    0 if !buffer.is_empty() => Err(cut_off()),
                    _ => Ok(count),
                };
            }
            self.pieces.pop_front();
        }
        Ok(0)
    }
}
