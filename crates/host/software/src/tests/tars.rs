use std::fs;
use std::os::unix::fs::FileExt;

use super::*;
use crate::archive::Content;

#[test]
fn each_of_gnu_tars_formats_gives_long_names_large_owners_and_holes() {
    let long = format!("{0}/{0}", "n".repeat(90));
    // More stretches than a header has room for.
    let script = format!(
        "mkdir -p tree/{long}; cd tree; ln -s {long} link; touch -d @-5 old
        for n in $(seq 30); do echo $n | dd of={long}/holes bs=16K seek=$n; done
        truncate -s 1M {long}/holes; tar --owner=:3000000 -cf ../root"
    );
    for options in [
        "--format=gnu -S",
        "--format=oldgnu -S",
        "--format=pax --pax-option=comment=x",
    ] {
        let folder = made_by(&format!("{script} {options} ."));
        let root = Software::read(&with_root(&folder)).unwrap().rootfs.unwrap();
        assert_eq!(root.get("old").unwrap().modified, 0);
        let entry = root.get("link/holes").unwrap();
        assert_eq!(entry.owner.0, 3_000_000);
        let Content::Slice(slice) = &entry.content else {
            panic!("{entry:?}");
        };
        let mut found = vec![1; slice.length.try_into().unwrap()];
        slice.file.read_exact_at(&mut found, slice.offset).unwrap();
        assert!(
            found == fs::read(folder.path().join("tree/link/holes")).unwrap(),
            "{options}"
        );
    }
}

#[test]
fn a_root_tar_may_be_over_4_gib_but_not_over_the_limit() {
    let packed = |size| made_by(&format!("truncate -s {size} a; tar -cSf root a"));
    let root = Software::read(&with_root(&packed("4097M"))).unwrap().rootfs;
    assert_eq!(root.unwrap().get("a").unwrap().length(), 4097 << 20);
    assert_refused(&with_root(&packed("33G")), "over the limit of 32 GiB");
}
