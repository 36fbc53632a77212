//! What must hold of each parser and decoder for any input. The tests try seeded changes to valid
//! input, and `scripts/fuzz` searches with cargo-fuzz.

mod cards;
mod disks;
mod files;
mod images;
mod imports;
mod messages;

pub struct Target {
    pub name: &'static str,
    /// Panics if something does not hold. Returns whether the input was taken as valid.
    pub check: fn(&[u8]) -> bool,
    /// Valid input.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub static TARGETS: [Target; 20] = [
    files::SCENARIO,
    files::TOPOLOGY,
    files::TRACE,
    files::MOVEMENT,
    files::TEXT,
    images::LAYERS,
    images::DESCRIPTION,
    images::ARCHIVE,
    images::INDEX,
    imports::COMPOSE,
    imports::CONTAINERLAB,
    imports::CORE_SESSION,
    imports::SHADOW,
    imports::ENV_FILE,
    messages::FRAMING,
    messages::LOCKSTEP,
    messages::DATAGRAM,
    messages::OFFER,
    cards::RINGS,
    disks::REQUESTS,
];
