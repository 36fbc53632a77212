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

/// A spreadsheet would take some labels for formulas.
pub fn as_text(name: &str) -> String {
    let mark = if name.starts_with(['=', '+', '-', '@', '\t', '\r']) {
        "'"
    } else {
        ""
    };
    format!("{mark}{name}")
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_label_is_never_a_formula() {
        assert_eq!(
            ["=1+1", "New York"].map(super::as_text),
            ["'=1+1", "New York"]
        );
    }
}
