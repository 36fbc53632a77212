//! Messages in a byte stream: a little-endian 32-bit length, then that much postcard.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// The longest message. It bounds what a broken peer can make the reader keep.
pub const MAX_MESSAGE_BYTES: usize = 64 << 20;

const HEADER_BYTES: usize = size_of::<u32>();

#[derive(Debug, thiserror::Error)]
pub enum FramingError {
    #[error("a message of {0} bytes is over the limit")]
    TooLong(usize),
    #[error("malformed message: {0}")]
    Malformed(#[from] postcard::Error),
}

/// Appends `message` to `stream`.
pub fn encode<T: Serialize>(message: &T, stream: &mut Vec<u8>) -> Result<(), FramingError> {
    let body = postcard::to_stdvec(message)?;
    let length = u32::try_from(body.len())
        .ok()
        .filter(|_| body.len() <= MAX_MESSAGE_BYTES)
        .ok_or(FramingError::TooLong(body.len()))?;
    stream.extend_from_slice(&length.to_le_bytes());
    stream.extend_from_slice(&body);
    Ok(())
}

/// The length of a message that is not too long. It finds out in bounded time and memory.
pub fn length_of<T: Serialize>(message: &T) -> Option<usize> {
    let mut room = vec![0; MAX_MESSAGE_BYTES];
    Some(postcard::to_slice(message, &mut room).ok()?.len())
}

/// Puts messages back together from pieces of any size.
#[derive(Debug)]
pub struct Decoder {
    limit: usize,
    buffer: Vec<u8>,
    consumed: usize,
}

impl Default for Decoder {
    fn default() -> Self {
        Self::with_limit(MAX_MESSAGE_BYTES)
    }
}

impl Decoder {
    /// For a peer whose messages are all shorter than [`MAX_MESSAGE_BYTES`].
    pub fn with_limit(limit: usize) -> Self {
        Self {
            limit,
            buffer: Vec::new(),
            consumed: 0,
        }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.drain(..self.consumed);
        self.consumed = 0;
        self.buffer.extend_from_slice(bytes);
    }

    /// Whether it has no part of a message.
    pub fn is_empty(&self) -> bool {
        self.consumed == self.buffer.len()
    }

    /// The next whole message, if one has arrived.
    pub fn pop<T: DeserializeOwned>(&mut self) -> Result<Option<T>, FramingError> {
        let Some((header, rest)) = self.buffer[self.consumed..].split_first_chunk() else {
            return Ok(None);
        };
        let length = u32::from_le_bytes(*header) as usize;
        if length > self.limit {
            return Err(FramingError::TooLong(length));
        }
        let Some(body) = rest.get(..length) else {
            return Ok(None);
        };
        self.consumed += HEADER_BYTES + length;
        Ok(Some(postcard::from_bytes(body)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_survive_any_split() {
        let messages = ["", "one", &"long".repeat(100)].map(String::from);
        let mut stream = Vec::new();
        for message in &messages {
            encode(message, &mut stream).unwrap();
        }
        for piece in 1..=stream.len() {
            let mut decoder = Decoder::default();
            let mut received = Vec::new();
            for bytes in stream.chunks(piece) {
                decoder.push(bytes);
                while let Some(message) = decoder.pop::<String>().unwrap() {
                    received.push(message);
                }
            }
            assert_eq!(received, messages);
        }
    }

    #[test]
    fn an_overlong_message_is_refused_from_its_header() {
        let mut decoder = Decoder::default();
        decoder.push(&u32::MAX.to_le_bytes());
        assert!(matches!(
            decoder.pop::<String>(),
            Err(FramingError::TooLong(_))
        ));
    }
}
