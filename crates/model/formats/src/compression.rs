//! Decompresses gzip, xz, bzip2 and zstd, told apart by content, and names the compressions that it
//! does not read.
//!
//! A checksum comes after its data, so only a reader that reaches the end knows that all was well.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::path::Path;

use bzip2::bufread::BzDecoder;
use flate2::bufread::GzDecoder;
use liblzma::bufread::XzDecoder;
use liblzma::stream::{CONCATENATED, Stream};

/// Four times what `xz -9` needs, and twice what `zstd -22` does. A header may ask for gigabytes.
const MAX_WINDOW_BYTES: u64 = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Compression {
    Gzip,
    Xz,
    Bzip2,
    Zstd,
    /// One that we only know by name.
    Unsupported(&'static str),
}

impl Compression {
    /// That of the data which begins with `start`, if it has any.
    pub fn of(start: &[u8]) -> Option<Self> {
        Some(match start {
            [0x1f, 0x8b, ..] => Self::Gzip,
            [0xfd, b'7', b'z', b'X', b'Z', ..] => Self::Xz,
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Self::Bzip2,
            // pzstd begins with a skippable frame.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            [0x04, 0x22, 0x4d, 0x18, ..] | [0x02, 0x21, 0x4c, 0x18, ..] => Self::Unsupported("lz4"),
            [0x89, b'L', b'Z', b'O', ..] => Self::Unsupported("lzo"),
            // lzma has no magic number: these are its usual settings, and a dictionary's size.
            [0x5d, 0, 0, 1..=u8::MAX, ..] | [0x5d, 0, 0, 0, 1..=u8::MAX, ..] => {
                Self::Unsupported("lzma")
            }
            [b'L', b'Z', b'I', b'P', 1, ..] => Self::Unsupported("lzip"),
            [0x1f, 0x9d, ..] => Self::Unsupported("compress (.Z)"),
            [b'P', b'K', 3, 4, ..] => Self::Unsupported("zip"),
            [b'7', b'z', 0xbc, 0xaf, ..] => Self::Unsupported("7z"),
            _ => return None,
        })
    }

    fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Xz => "xz",
            Self::Bzip2 => "bzip2",
            Self::Zstd => "zstd",
            Self::Unsupported(name) => name,
        }
    }
}

/// The content of a file that may be compressed.
pub fn open(path: &Path) -> io::Result<Box<dyn Read>> {
    decompress(BufReader::new(File::open(path)?))
}

pub fn decompress<'a>(mut file: impl BufRead + 'a) -> io::Result<Box<dyn Read + 'a>> {
    Ok(match Compression::of(file.fill_buf()?) {
        Some(compression) => Box::new(Frames {
            compression,
            current: Some(Frame::start(compression, file)?),
        }),
        None => Box::new(file),
    })
}

/// All of `content`, or [`ErrorKind::FileTooLarge`]: a small file may unpack to any size.
pub fn read_bounded(content: impl Read, max_mib: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if content.take((max_mib << 20) + 1).read_to_end(&mut bytes)? as u64 > max_mib << 20 {
        let cause = format!("it is over the limit of {max_mib} MiB");
        return Err(io::Error::new(ErrorKind::FileTooLarge, cause));
    }
    Ok(bytes)
}

/// The decoder of one part of a file: a frame of zstd, a member of gzip, or a stream of bzip2.
enum Frame<R: BufRead> {
    Gzip(GzDecoder<R>),
    Xz(XzDecoder<R>),
    Bzip2(BzDecoder<R>),
    Zstd(zstd::Decoder<'static, R>),
}

impl<R: BufRead> Frame<R> {
    fn start(compression: Compression, file: R) -> io::Result<Self> {
        Ok(match compression {
            Compression::Gzip => Self::Gzip(GzDecoder::new(file)),
            Compression::Xz => {
                let stream = Stream::new_stream_decoder(MAX_WINDOW_BYTES, CONCATENATED)?;
                Self::Xz(XzDecoder::new_stream(file, stream))
            }
            Compression::Bzip2 => Self::Bzip2(BzDecoder::new(file)),
            Compression::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(file)?.single_frame();
                decoder.window_log_max(MAX_WINDOW_BYTES.ilog2())?;
                Self::Zstd(decoder)
            }
            Compression::Unsupported(name) => {
                return Err(io::Error::other(format!(
                    "it is compressed with {name}; unpack it, or use gzip, xz, bzip2 or zstd"
                )));
            }
        })
    }

    fn decoder(&mut self) -> &mut dyn Read {
        match self {
            Self::Gzip(decoder) => decoder,
            Self::Xz(decoder) => decoder,
            Self::Bzip2(decoder) => decoder,
            Self::Zstd(decoder) => decoder,
        }
    }

    fn into_rest(self) -> R {
        match self {
            Self::Gzip(decoder) => decoder.into_inner(),
            Self::Xz(decoder) => decoder.into_inner(),
            Self::Bzip2(decoder) => decoder.into_inner(),
            Self::Zstd(decoder) => decoder.into_inner(),
        }
    }
}

/// Reads frame after frame. Zeros may follow one, since bsdtar pads what it writes to a pipe.
struct Frames<R: BufRead> {
    compression: Compression,
    /// None after the last.
    current: Option<Frame<R>>,
}

impl<R: BufRead> Read for Frames<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(frame) = &mut self.current {
            match frame.decoder().read(buffer) {
                Ok(0) if !buffer.is_empty() => self.start_next()?,
                result => return result.map_err(|error| self.explain(error)),
            }
        }
        Ok(0)
    }
}

impl<R: BufRead> Frames<R> {
    fn start_next(&mut self) -> io::Result<()> {
        let Some(mut rest) = self.current.take().map(Frame::into_rest) else {
            return Ok(());
        };
        while rest.fill_buf()?.first() == Some(&0) {
            rest.consume(1);
        }
        if !rest.fill_buf()?.is_empty() {
            self.current = Some(Frame::start(self.compression, rest)?);
        }
        Ok(())
    }

    fn explain(&self, error: io::Error) -> io::Error {
        let name = self.compression.name();
        let cause = match error.kind() {
            ErrorKind::UnexpectedEof => format!("its {name} data is cut off"),
            _ => format!("its {name} data cannot be unpacked: {error}"),
        };
        io::Error::new(error.kind(), cause)
    }
}
