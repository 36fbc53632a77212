//! Makes what a packet socket reads into the frame as it would be on a wire.

use nix::libc::TP_STATUS_VLAN_VALID;

const ADDRESS_BYTES: usize = 12;

/// The kernel has taken any VLAN tag out, and put it in `details`, a `tpacket_auxdata`.
pub fn with_tag(frame: &[u8], details: &[u8]) -> Vec<u8> {
    let is_tagged = details
        .first_chunk()
        .is_some_and(|status| u32::from_le_bytes(*status) & TP_STATUS_VLAN_VALID != 0);
    match (frame.split_at_checked(ADDRESS_BYTES), details.get(16..20)) {
        (Some((addresses, rest)), Some(&[tag_low, tag_high, kind_low, kind_high])) if is_tagged => {
            [addresses, &[kind_high, kind_low, tag_high, tag_low], rest].concat()
        }
        _ => frame.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vlan_tag_goes_back_after_the_addresses() {
        let frame = [[7; ADDRESS_BYTES].as_slice(), &[0x08, 0x00]].concat();
        let mut details = [0; 20];
        details[16..].copy_from_slice(&[5, 0, 0x00, 0x81]);
        assert_eq!(with_tag(&frame, &details), frame);
        details[..4].copy_from_slice(&TP_STATUS_VLAN_VALID.to_le_bytes());
        let tagged = with_tag(&frame, &details);
        assert_eq!(tagged[ADDRESS_BYTES..], [0x81, 0x00, 0, 5, 0x08, 0x00]);
    }
}
