//! Content from a directory.
//!
//! Invariant: only regular files beneath the directory are read, whatever the path's spelling
//! and wherever a symbolic link points. Hidden files and the publisher's key are not served.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::StatusCode;
use http::header::{CONTENT_TYPE, HeaderValue, LAST_MODIFIED, LOCATION};
use jiff::Timestamp;
use moka::sync::Cache;
use percent_encoding::percent_decode_str;
use rustix::fs::{Mode, OFlags, openat};
use rustix::io::Errno;

use super::content::{self, ContentData, PublishedContent};
use crate::signed::wire::{BodyHashes, PieceLayout, Resource};

pub struct Directory {
    root: PathBuf,
    key_file: PathBuf,
    /// Only for files in several pieces. A smaller one is hashed each time that it is read.
    hashes: Cache<FileStamp, Arc<BodyHashes>>,
}

impl Directory {
    pub fn new(root: PathBuf, key_file: PathBuf) -> io::Result<Self> {
        fs::read_dir(&root)?;
        let hashes = crate::signed::lru(64 << 20, |_, hashes: &Arc<BodyHashes>| {
            size_of_val(hashes.list.hashes())
        });
        Ok(Self {
            root,
            key_file,
            hashes,
        })
    }

    /// Blocks while it reads.
    pub fn get(&self, resource: &Resource) -> io::Result<PublishedContent> {
        let version = Timestamp::now();
        let Some(path) = relative_path(resource.path()) else {
            return Ok(PublishedContent::not_found(version));
        };
        let file = match self.open(&path) {
            Err(error) if is_not_found(&error) => return Ok(PublishedContent::not_found(version)),
            file => file?,
        };
        let metadata = file.metadata()?;
        if metadata.is_dir() && !resource.path().ends_with('/') {
            return redirect_to_index(resource, version);
        }
        if !metadata.is_file() || self.is_key(&metadata) {
            return Ok(PublishedContent::not_found(version));
        }
        let mut content = self.read(file, &metadata, version)?;
        content.headers.insert(CONTENT_TYPE, media_type(&path));
        let modified = metadata.modified()?.min(SystemTime::now()).max(UNIX_EPOCH);
        let modified = httpdate::fmt_http_date(modified).try_into();
        (content.headers).insert(LAST_MODIFIED, modified.expect("a date is ASCII"));
        Ok(content)
    }

    fn open(&self, path: &Path) -> io::Result<File> {
        // The root is resolved each time, since a site is often deployed by moving a link.
        let root = self.root.canonicalize()?;
        let real = root.join(path).canonicalize()?;
        let inside = real.strip_prefix(&root).map_err(|_| ErrorKind::NotFound)?;
        // Open one component at a time without following symlinks, in case one has appeared since
        // the check. `NONBLOCK` keeps a named pipe from blocking the thread.
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        inside.iter().try_fold(File::open(&root)?, |folder, step| {
            Ok(openat(folder, step, flags, Mode::empty())?.into())
        })
    }

    fn is_key(&self, file: &Metadata) -> bool {
        fs::metadata(&self.key_file)
            .is_ok_and(|key| (key.dev(), key.ino()) == (file.dev(), file.ino()))
    }

    fn read(
        &self,
        file: File,
        metadata: &Metadata,
        version: Timestamp,
    ) -> io::Result<PublishedContent> {
        let stamp = FileStamp::of(metadata);
        if stamp.size <= PieceLayout::DEFAULT_LENGTH {
            let mut bytes = Vec::with_capacity(stamp.size as usize);
            file.take(stamp.size).read_to_end(&mut bytes)?;
            return Ok(PublishedContent::in_memory(
                StatusCode::OK,
                bytes.into(),
                version,
            ));
        }
        let hashes = self.hashes.try_get_with(stamp, || {
            // Wait, because a second write within one file system clock tick keeps the same stamp.
            std::thread::sleep(CLOCK_TICK);
            let hashes = content::hash(&file, stamp.size)?;
            if FileStamp::of(&file.metadata()?) != stamp {
                return Err(io::Error::other("the file is being written"));
            }
            Ok(Arc::new(hashes))
        });
        Ok(PublishedContent {
            status: StatusCode::OK,
            headers: Default::default(),
            hashes: hashes.map_err(io::Error::other)?,
            data: ContentData::File(file.into()),
            version,
        })
    }
}

/// File metadata that changes with any write, even if the modification time is then restored.
#[derive(Clone, Copy, Eq, Hash, PartialEq)]
struct FileStamp {
    file: (u64, u64),
    changed: (i64, i64),
    size: u64,
}

impl FileStamp {
    fn of(metadata: &Metadata) -> Self {
        Self {
            file: (metadata.dev(), metadata.ino()),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
            size: metadata.len(),
        }
    }
}

/// The file that a URL's path names. `None` for any hidden segment, including `..`.
fn relative_path(path: &str) -> Option<PathBuf> {
    let index = if path.ends_with('/') { INDEX } else { "" };
    let mut relative = PathBuf::new();
    for segment in format!("{path}{index}").split('/').skip(1) {
        let name: Vec<u8> = percent_decode_str(segment).collect();
        let hidden = name.starts_with(b".") && name != b".well-known";
        if hidden || name.is_empty() || name.contains(&b'/') || name.contains(&0) {
            return None;
        }
        relative.push(OsStr::from_bytes(&name));
    }
    Some(relative)
}

fn is_not_found(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound
            | ErrorKind::NotADirectory
            | ErrorKind::InvalidFilename
            | ErrorKind::PermissionDenied
    ) || matches!(Errno::from_io_error(error), Some(Errno::LOOP | Errno::NXIO))
}

/// Relative links in an index work only if its URL ends in a slash.
fn redirect_to_index(resource: &Resource, version: Timestamp) -> io::Result<PublishedContent> {
    let mut content =
        PublishedContent::in_memory(StatusCode::MOVED_PERMANENTLY, Default::default(), version);
    let location = format!("{}/{}", resource.path(), resource.query()).try_into();
    (content.headers).insert(LOCATION, location.map_err(io::Error::other)?);
    Ok(content)
}

fn media_type(path: &Path) -> HeaderValue {
    let guess = mime_guess::from_path(path).first_raw();
    match guess.unwrap_or("application/octet-stream") {
        // A page can declare its own encoding, and the header would overrule it.
        text if text.starts_with("text/") && text != "text/html" => {
            format!("{text}; charset=utf-8")
                .try_into()
                .expect("a media type is ASCII")
        }
        other => HeaderValue::from_static(other),
    }
}

const INDEX: &str = "index.html";
const CLOCK_TICK: Duration = Duration::from_millis(20);
