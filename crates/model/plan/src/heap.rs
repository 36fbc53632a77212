//! The heap that a node's commands and variables ask of Java or Node.js, and the memory for it.

/// Each option, with the bytes that a bare number stands for.
const OPTIONS: [(&str, u64); 6] = [
    ("-Xmx", 1),
    ("-Xms", 1),
    ("-XX:MaxHeapSize=", 1),
    ("-XX:InitialHeapSize=", 1),
    ("--max-old-space-size=", 1 << 20),
    ("--max_old_space_size=", 1 << 20),
];
/// For the kernel, and the runtime's own code and stacks.
const BESIDES_MIB: u64 = 256;

/// The largest that `text` names, in MiB, or 0.
pub fn heap_mib(text: &str) -> u64 {
    let sizes = OPTIONS.iter().flat_map(|&(option, bare_unit)| {
        let values = text.split(option).skip(1);
        values.filter_map(move |value| bytes(value, bare_unit))
    });
    sizes.max().unwrap_or(0).div_ceil(1 << 20)
}

fn bytes(value: &str, bare_unit: u64) -> Option<u64> {
    let rest = value.trim_start_matches(|letter: char| letter.is_ascii_digit());
    let number: u64 = value[..value.len() - rest.len()].parse().ok()?;
    let unit = match rest.chars().next().map(|it| it.to_ascii_lowercase()) {
        Some('k') => 1 << 10,
        Some('m') => 1 << 20,
        Some('g') => 1 << 30,
        _ => bare_unit,
    };
    Some(number.saturating_mul(unit))
}

/// What a node needs to hold a full heap of this size. The collector's tables grow with it.
pub fn memory_for_heap(heap_mib: u64) -> u64 {
    match heap_mib {
        0 => 0,
        _ => (heap_mib + heap_mib / 4 + BESIDES_MIB).min(crate::MAX_MEMORY_MIB),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_size_counts_in_its_own_unit() {
        for (text, mib) in [
            ("java -Xms256m '-Xmx1G' -jar a.jar", 1024),
            ("-Xmx524288k", 512),
            ("-XX:MaxHeapSize=1073741825", 1025),
            ("node --max-old-space-size=700 app.js", 700),
            ("-Xmx$HEAP -Xmx -Xss8m", 0),
        ] {
            assert_eq!(heap_mib(text), mib, "{text}");
        }
        let absurd = heap_mib("-Xmx99999999999999g");
        assert_eq!([0, 512, absurd].map(memory_for_heap), [0, 896, 65_536]);
    }
}
