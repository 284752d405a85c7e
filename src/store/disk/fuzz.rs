//! The fuzzer's way into slice files. An input is a file's name, a line feed, and its contents.

use std::io::{Read, Seek, Write};

use super::description::Description;
use super::file;
use super::name::Name;
use crate::egress::Audience;
use crate::rules::{Key, Stored};

pub fn read_slice_file(input: &[u8]) -> bool {
    let read = || {
        let (name, contents) = input.split_at(input.iter().position(|&it| it == b'\n')?);
        let name = Name::parse(str::from_utf8(name).ok()?)?;
        // No fuzzer gets past the checksum, so the description is also read without one.
        let trailer = file::size(name.label.length.into(), &[]) as usize;
        Description::decode(contents.get(1 + trailer..).unwrap_or_default());
        let mut file = tempfile::tempfile().ok()?;
        file.write_all(&contents[1..]).ok()?;
        file::read_body(&file, &name, 0..name.label.length.into()).ok()?;
        Description::decode(&file::read_description(&file, &name).ok()?)
    };
    read().is_some()
}

pub fn sample_slice_file(head: Stored) -> std::io::Result<Vec<u8>> {
    const NAME: &str = "0000000000000001-0000000000000002-0-4-1-0-3-0-1";
    let (key, name) = (Key::named("http://a.example/"), Name::parse(NAME));
    let description = Description::new(&key, Audience::EVERYONE, head.into());
    let (mut file, mut sample) = (tempfile::tempfile()?, format!("{NAME}\n").into_bytes());
    file::write(
        &file,
        &name.expect("it is a name"),
        b"body",
        &description.encode(),
    )?;
    file.rewind()?;
    file.read_to_end(&mut sample).map(|_| sample)
}
