use std::fs;

use vtsim_plan::Kernel;

use super::*;
use crate::kernel;

const VMLINUX: &[u8] = b"\x7fELF xen-3.0 Linux version %s\0Linux version 6.8.0-1 (someone)";
const MODULES: &str = "lib/modules/6.8.0-1";

/// A bzImage, whose payload comes of the command `packer`, and the modules that `script` makes in
/// their folder from the plain module `m`.
fn package(packer: &str, script: &str) -> (Image, TempDir) {
    let vmlinux: String = VMLINUX.iter().map(|byte| format!("\\{byte:03o}")).collect();
    let folder = made_by(&format!(
        r"printf '{vmlinux}' | {packer} >payload
        mkdir -p {MODULES}; cd {MODULES}; printf '\177ELF module' >m; {script}"
    ));
    let mut payload = fs::read(folder.path().join("payload")).unwrap();
    if packer != "gzip" {
        payload.extend(u32::try_from(VMLINUX.len()).unwrap().to_le_bytes());
    }
    let length = u32::try_from(payload.len()).unwrap().to_le_bytes();
    let fields: [(usize, &[u8]); 6] = [
        (0x1f1, &[1]),
        (0x202, b"HdrS"),
        (0x20e, &[0, 1]),
        (0x24c, &length),
        (0x260, &(50_u32 << 20).to_le_bytes()),
        (0x300, b"6.8.0-1 (someone)"),
    ];
    let mut image = vec![0; 1024];
    for (offset, field) in fields {
        image[offset..][..field.len()].copy_from_slice(field);
    }
    let file = folder.path().join("vmlinuz");
    fs::write(&file, [image, payload].concat()).unwrap();
    let image = Image {
        kernel: Some(Kernel::File(file)),
        ..Image::default()
    };
    (image, folder)
}

fn read(image: &Image) -> kernel::Kernel {
    let Some(Kernel::File(file)) = &image.kernel else {
        panic!()
    };
    kernel::read(file).unwrap()
}

fn boot_modules(kernel: &kernel::Kernel) -> Vec<(String, Vec<u8>)> {
    let modules = kernel::boot_modules(&kernel.folder, false, false).unwrap();
    let modules = modules.into_iter();
    modules.map(|module| (module.name, module.bytes)).collect()
}

#[test]
fn payloads_and_modules_are_unpacked() {
    let script = "zstd <m >xen-netfront.ko.zst; xz <m >xen-evtchn.ko.xz
        mkdir kernel updates; cp m updates/xen-gntalloc.ko
        echo old | tee kernel/xen-gntalloc.ko >xen-netfront.ko.zst.orig";
    let modules = ["xen_netfront", "xen_evtchn", "xen_gntalloc"]
        .map(|name| (name.to_owned(), b"\x7fELF module".to_vec()));
    for packer in ["zstd -22 --ultra", "gzip", "xz"] {
        let (image, _folder) = package(packer, script);
        let kernel = read(&image);
        assert_eq!(kernel.image, VMLINUX);
        assert_eq!(boot_modules(&kernel), modules);
    }
}

#[test]
fn another_payload_is_left_to_xen() {
    let (image, folder) = package("lz4 -l", "cp m xen-gntalloc.ko");
    let kernel = read(&image);
    assert_eq!(
        kernel.image,
        fs::read(folder.path().join("vmlinuz")).unwrap()
    );
    assert_eq!(boot_modules(&kernel).len(), 1);
    assert_eq!(kernel::loaded_bytes(&kernel.image), 50 << 20);
}

#[test]
fn a_kernel_that_could_not_boot_is_refused() {
    for (packer, script, cause) in [
        (
            "zstd | head -c -9",
            ":",
            "damaged payload: its zstd data is cut off",
        ),
        ("head -c 9 | zstd", ":", "not as long as it says"),
        ("zstd", ":", "needs the module xen-gntalloc"),
        ("zstd", "rm -r ../../../lib", "needs its modules"),
        (
            "zstd",
            "lz4 <m >xen-evtchn.ko.lz4",
            "xen-evtchn.ko.lz4 is not a kernel module",
        ),
        (
            "zstd",
            "xz -F lzma <m >xen-evtchn.ko.lzma",
            "plain or compressed with gzip, xz, bzip2 or zstd",
        ),
        (
            "zstd",
            "echo what >xen-evtchn.ko.br",
            "xen-evtchn.ko.br is not a kernel module",
        ),
        (
            "zstd",
            "zstd <m | head -c -1 >xen-evtchn.ko.zst",
            "zstd data is cut off",
        ),
    ] {
        let (image, _folder) = package(packer, script);
        assert_refused(&image, cause);
    }
}
