//! The fuzzer's way into slice files. An input is a file's name, a line feed, and its contents.

use std::io::{Read, Seek, Write};

use rustix::io::ReadWriteFlags;

use super::file::{self, SliceFile};
use super::file_name::FileName;
use super::metadata::Metadata;
use crate::destination_guard::AllowedClients;
use crate::http_cache::{CacheKey, StoredResponse};

pub fn read_slice_file(input: &[u8]) -> bool {
    let read = || {
        let (name, contents) = input.split_at(input.iter().position(|&it| it == b'\n')?);
        let name = FileName::parse(str::from_utf8(name).ok()?)?;
        // No fuzzer gets past the checksum, so the metadata is also read without one.
        let trailer = file::size(name.info.length.into(), &[]) as usize;
        Metadata::decode(contents.get(1 + trailer..).unwrap_or_default());
        let mut file = tempfile::tempfile().ok()?;
        file.write_all(&contents[1..]).ok()?;
        let (file, flags) = (file.into(), ReadWriteFlags::empty());
        let file = SliceFile { file, name, flags };
        let length = u64::from(name.info.length);
        let parts = file.read_body(length / 2..length).is_ok() && file.read_metadata().is_ok();
        Metadata::decode(&file.read_all().ok().filter(|_| parts)?.0)
    };
    read().is_some()
}

pub fn sample_slice_file(head: StoredResponse) -> std::io::Result<Vec<u8>> {
    const NAME: &str = "0000000000000001-0000000000000002-0-4-1-0-3-0-1";
    let (key, name) = (
        CacheKey::from_name("http://a.example/"),
        FileName::parse(NAME),
    );
    let metadata = Metadata::new(&key, AllowedClients::EVERYONE, head.into());
    let (mut file, mut sample) = (tempfile::tempfile()?, format!("{NAME}\n").into_bytes());
    file::write(
        &file,
        &name.expect("it is a name"),
        b"body",
        &metadata.encode(),
    )?;
    file.rewind()?;
    file.read_to_end(&mut sample).map(|_| sample)
}
