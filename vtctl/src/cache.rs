//! `cache`.

use vtsim_rig::{CacheItem, ItemKind};
use vtsim_runner::BuildDisplay;
use vtsim_software::container::Origin;

use crate::exit::{Exit, say};
use crate::signals::catch_interrupts;

pub fn show() -> Result<(), Exit> {
    let (folder, items) = (vtsim_rig::cache_folder()?, vtsim_rig::cache_items()?);
    if items.is_empty() {
        say(format!("{} holds nothing", folder.display()));
        return Ok(());
    }
    let of_kind = |kind| Vec::from_iter(items.iter().filter(|item| item.kind == kind));
    let row = |items: &[&CacheItem], what: &str| {
        if !items.is_empty() {
            say(format!("{:>12}  {what}", size(items.iter().copied())));
        }
    };
    for part in of_kind(ItemKind::Part) {
        row(
            &[part],
            &part.path.file_name().unwrap_or_default().to_string_lossy(),
        );
    }
    let saved = of_kind(ItemKind::SavedRig);
    row(&saved, &format!("saved rigs: {}", saved.len()));
    for image in of_kind(ItemKind::PulledImage) {
        let origin = Origin::of(&image.path).map(|origin| origin.to_string());
        row(&[image], origin.as_deref().unwrap_or("an unfinished pull"));
    }
    let unpacked = of_kind(ItemKind::UnpackedImage);
    row(&unpacked, &format!("unpacked images: {}", unpacked.len()));
    row(&of_kind(ItemKind::Work), "build roots and logs");
    row(&Vec::from_iter(&items), &format!("in {}", folder.display()));
    Ok(())
}

pub fn clear() -> Result<(), Exit> {
    let removed = vtsim_rig::clear_cache(catch_interrupts()?, &BuildDisplay)?;
    let folder = vtsim_rig::cache_folder()?;
    say(format!(
        "removed {} from {}",
        size(&removed),
        folder.display()
    ));
    Ok(())
}

fn size<'a>(items: impl IntoIterator<Item = &'a CacheItem>) -> String {
    let bytes: u64 = items.into_iter().map(|item| item.bytes).sum();
    format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20))
}
