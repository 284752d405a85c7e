//! The on-disk format of a slice: its file name, its file and its metadata.

pub mod file;
pub mod file_name;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub mod metadata;
pub mod read_buffer;
pub mod url_file;
