//! Reads what the compressors' own programs write.

use std::process::Command;

const ACCEPTED: &str = "plain or compressed with gzip, xz, bzip2 or zstd";

/// The text that the output of a shell script is read as.
fn unpacked(script: &str) -> Result<String, String> {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}: {output:?}");
    vtsim_formats::read_text(Ok(&output.stdout[..]), 1)
}

#[test]
fn every_frame_is_read() {
    for packer in ["gzip", "xz", "bzip2", "zstd", "pzstd -c", "zstd --long=28"] {
        let script = format!(
            "echo a | {packer}; printf '' | {packer}; echo b | {packer}; head -c 512 /dev/zero"
        );
        assert_eq!(unpacked(&script).as_deref(), Ok("a\nb\n"), "{packer}");
    }
}

#[test]
fn skippable_frames_are_skipped() {
    let script = r"skip() { printf '_*M\030\003\0\0\0xyz'; }; skip; echo a | zstd; skip";
    assert_eq!(unpacked(script).as_deref(), Ok("a\n"));
}

#[test]
fn what_cannot_be_read_is_named() {
    for (script, cause) in [
        ("seq 999 | zstd | head -c 99", "its zstd data is cut off"),
        (
            "echo a | zstd; echo b | zstd | head -c 3",
            "its zstd data is cut off",
        ),
        ("echo a | zstd | head -c -4; printf 1234", "checksum"),
        (
            "echo a | zstd; echo and more",
            "its zstd data cannot be unpacked",
        ),
        (
            "echo a | gzip; echo and some more",
            "its gzip data cannot be unpacked",
        ),
        ("echo a | zstd --long=29", "too much memory"),
        ("echo a | lz4", ACCEPTED),
        ("echo a | lz4 -l", ACCEPTED),
        ("echo a | xz -F lzma", ACCEPTED),
        (r"printf '\211LZO\0\r\n'", ACCEPTED),
    ] {
        let error = unpacked(script).expect_err(script);
        assert!(error.contains(cause), "{script}: {error}");
    }
}
