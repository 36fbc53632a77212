//! Decompresses gzip, xz, bzip2 and zstd, told apart by content.
//!
//! The crates that tell them apart (niffler, deko) stop after the first stream of some, set no bound
//! on xz's memory, and refuse the zeros with which bsdtar pads its output.
//!
//! A checksum comes after its data, so only a reader that reaches the end knows that all was well.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};

use bzip2::bufread::BzDecoder;
use flate2::bufread::GzDecoder;
use liblzma::bufread::XzDecoder;
use liblzma::stream::{CONCATENATED, Stream};

/// Four times what `xz -9` needs, and twice what `zstd -22` does. A header may ask for gigabytes.
const MAX_WINDOW_BYTES: u64 = 256 << 20;

/// For an error about data that may be in some other compression.
pub const ACCEPTED_COMPRESSIONS: &str = "plain or compressed with gzip, xz, bzip2 or zstd";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Compression {
    Gzip,
    Xz,
    Bzip2,
    Zstd,
}

impl Compression {
    /// The compression of the data that begins with `start`.
    pub fn of(start: &[u8]) -> Option<Self> {
        Some(match start {
            [0x1f, 0x8b, ..] => Self::Gzip,
            [0xfd, b'7', b'z', b'X', b'Z', ..] => Self::Xz,
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Self::Bzip2,
            // pzstd begins with a skippable frame.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            _ => return None,
        })
    }

    fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Xz => "xz",
            Self::Bzip2 => "bzip2",
            Self::Zstd => "zstd",
        }
    }
}

/// Data in none of the four formats passes through unchanged.
pub fn decompress<'a>(mut file: impl BufRead + 'a) -> io::Result<Box<dyn Read + 'a>> {
    Ok(match Compression::of(file.fill_buf()?) {
        Some(compression) => Box::new(Frames {
            compression,
            current: Some(Frame::start(compression, file)?),
        }),
        None => Box::new(file),
    })
}

/// All that `file` decompresses to, within the bound of [`read_bounded`].
pub fn read_decompressed(file: impl Read, max_mib: u64) -> io::Result<Vec<u8>> {
    read_bounded(decompress(BufReader::new(file))?, max_mib)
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
