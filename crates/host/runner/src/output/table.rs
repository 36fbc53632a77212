//! The CSV files of a run's folder.

use std::fs::File;
use std::io;
use std::path::Path;

/// Creates the file with its header. `columns` are separated by commas.
pub fn table(path: &Path, columns: &str) -> io::Result<csv::Writer<File>> {
    let mut writer = csv::WriterBuilder::new()
        .has_headers(false)
        .from_path(path)?;
    writer.write_record(columns.split(','))?;
    Ok(writer)
}
