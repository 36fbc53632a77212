//! What two peered instances of `vtctl emulate` send each other over UDP.
//!
//! A datagram is the four bytes `vts1` and then any number of packets, each after its length as a
//! little-endian `u16`. A packet is an Ethernet frame behind the kernel's `virtio_net_hdr`.

const MARK: &[u8] = b"vts1";

/// Returns false, and adds nothing, if the packet's length does not fit in 16 bits.
pub fn append(datagram: &mut Vec<u8>, packet: &[u8]) -> bool {
    let Ok(length) = u16::try_from(packet.len()) else {
        return false;
    };
    if datagram.is_empty() {
        datagram.extend_from_slice(MARK);
    }
    datagram.extend_from_slice(&length.to_le_bytes());
    datagram.extend_from_slice(packet);
    true
}

/// Stops at a packet that is cut short. A datagram without the mark has no packets.
pub fn packets(datagram: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = datagram.strip_prefix(MARK).unwrap_or_default();
    std::iter::from_fn(move || {
        let (length, after) = rest.split_first_chunk()?;
        let (packet, after) = after.split_at_checked(u16::from_le_bytes(*length).into())?;
        rest = after;
        Some(packet)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_datagram_that_is_cut_short_gives_only_whole_packets() {
        let (sent, mut datagram) = ([&b"one"[..], b"", b"three"], Vec::new());
        assert!(
            sent.iter().all(|packet| append(&mut datagram, packet))
                && !append(&mut datagram, &[0; 1 << 16])
        );
        assert!(packets(&datagram).eq(sent));
        for length in 0..datagram.len() {
            let found: Vec<_> = packets(&datagram[..length]).collect();
            assert!(found.len() < 3 && sent.starts_with(&found));
        }
        assert_eq!(packets(&datagram[1..]).count(), 0);
    }
}
