//! Runs of bytes of any size in a stream: a little-endian 64-bit length, then that many.

use std::io::{self, ErrorKind, Read, Write};

pub fn write_block(mut out: impl Write, block: &[u8]) -> io::Result<()> {
    out.write_all(&[&(block.len() as u64).to_le_bytes(), block].concat())
}

pub fn read_block(mut input: impl Read) -> io::Result<Vec<u8>> {
    let (mut length, mut block) = ([0; 8], Vec::new());
    input.read_exact(&mut length)?;
    let length = u64::from_le_bytes(length);
    if input.take(length).read_to_end(&mut block)? as u64 != length {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    Ok(block)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_that_is_cut_short_is_an_error() {
        let mut stream = Vec::new();
        write_block(&mut stream, b"whole").unwrap();
        assert_eq!(read_block(&stream[..]).unwrap(), b"whole");
        assert!((0..stream.len()).all(|length| read_block(&stream[..length]).is_err()));
    }
}
