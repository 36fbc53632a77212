//! Imports files from a folder, and reads each scenario back as `vtctl check` does.

mod compose;
mod containerlab;
mod core_session;
mod privacy;
mod project;
mod refusals;
mod scripts;
mod shadow;
