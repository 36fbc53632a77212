//! Netfront cannot be told to fill in TCP's and UDP's checksums over IPv4, so the card does.

const VLAN_TYPES: [u16; 2] = [0x8100, 0x88a8];
const IPV4_TYPE: u16 = 0x0800;
const TYPE_OFFSET: usize = 12;
const TAG_BYTES: usize = 4;
const TCP: u8 = 6;
const UDP: u8 = 17;

/// The guest has put the pseudo-header's sum in the field. A frame of another kind stays as it is.
pub fn fill_in(frame: &mut [u8]) -> Option<()> {
    let mut at = TYPE_OFFSET;
    let kind = |at: usize| Some(u16::from_be_bytes(*frame.get(at..)?.first_chunk()?));
    while VLAN_TYPES.contains(&kind(at)?) {
        at += TAG_BYTES;
    }
    if kind(at)? != IPV4_TYPE {
        return None;
    }
    let packet = frame.get_mut(at + 2..)?;
    let field = match *packet.get(9)? {
        TCP => 16,
        UDP => 6,
        _ => return None,
    };
    let header = usize::from(packet.first()? & 0xf) * 4;
    let segment = packet.get_mut(header..)?;
    // To UDP, zero means that there is none.
    let checksum = match !sum(segment) {
        0 => u16::MAX,
        other => other,
    };
    *segment.get_mut(field..)?.first_chunk_mut()? = checksum.to_ne_bytes();
    Some(())
}

/// RFC 1071: the sum may be taken in wide words, and in either byte order.
fn sum(bytes: &[u8]) -> u16 {
    let (words, rest) = bytes.as_chunks();
    let last = rest
        .iter()
        .rev()
        .fold(0, |word, &byte| word << 8 | u64::from(byte));
    let wide = words.iter().fold(u128::from(last.to_le()), |sum, &word| {
        sum + u128::from(u64::from_ne_bytes(word))
    });
    let mut sum = (wide & u128::from(u64::MAX)) + (wide >> 64);
    loop {
        match u16::try_from(sum) {
            Ok(sum) => return sum,
            Err(_) => sum = (sum & 0xffff) + (sum >> 16),
        }
    }
}
