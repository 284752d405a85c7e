//! Guesses from their URL paths which files are versions of the same thing.
//!
//! A wrong guess costs only the time to find that two files have nothing in common.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// Equal for the versions of one file. Stored, so it must not change between releases.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
pub struct FileFamily(u64);

impl FileFamily {
    /// Files under different values of `scope` are never of one family.
    pub fn new(scope: &str, path: &str) -> Self {
        let (folders, file) = path.rsplit_once('/').unwrap_or(("", path));
        let file = file.replace("%3A", ":").replace("%3a", ":");
        // A digest starts with the name of its algorithm.
        let file = file.strip_prefix("sha256:").unwrap_or(&file);
        let stem: Vec<_> = words(file).take_while(|word| !varies(word)).collect();
        let extension = words(file).next_back().filter(|word| !varies(word));
        // `name-1.2.tgz` says what it is in any folder. `1.2.zip`, `download` and digests do not.
        let is_named = !stem.is_empty() && words(file).any(varies);
        let folders = words(folders).filter(|word| !is_named && !varies(word));
        let name: Vec<_> = folders.chain(stem).chain(extension).collect();
        let name = format!("{scope} {}", name.join(" ")).to_ascii_lowercase();
        Self(xxh3_64(name.as_bytes()))
    }
}

/// Puts first the files whose paths are most like `path`: those for the same platform, and among
/// them the nearest version. Equals keep their order.
pub fn rank_by_likeness<T>(path: &str, files: &mut [T], path_of: impl Fn(&T) -> &str) {
    let labels = |path| words(path).filter(|word| !varies(word));
    let ours: Vec<_> = labels(path).collect();
    files.sort_by_cached_key(|file| {
        let other = path_of(file);
        let shared = words(other).filter(|word| ours.contains(word)).count();
        let pairs = numbers(path).into_iter().zip(numbers(other));
        let distances: Vec<_> = pairs.map(|(a, b)| a.abs_diff(b)).collect();
        (Reverse(shared), distances)
    });
}

/// Those of the file name, or if it has none, those of the folders.
fn numbers(path: &str) -> Vec<u64> {
    let parse = |text| -> Vec<u64> {
        let words = words(text).map(|word| word.trim_start_matches('v'));
        words.filter_map(|word| word.parse().ok()).collect()
    };
    let in_file = parse(path.rsplit('/').next().unwrap_or(path));
    if in_file.is_empty() {
        parse(path)
    } else {
        in_file
    }
}

fn words(text: &str) -> impl DoubleEndedIterator<Item = &str> {
    (text.split(|it: char| !it.is_ascii_alphanumeric())).filter(|word| !word.is_empty())
}

/// Whether the word looks like part of a version, or like a hash.
fn varies(word: &str) -> bool {
    let is_number = word
        .trim_start_matches('v')
        .starts_with(|it: char| it.is_ascii_digit());
    is_number || has_digit(word) && word.len() >= MIN_HASH_LEN
}

fn has_digit(word: &str) -> bool {
    word.bytes().any(|byte| byte.is_ascii_digit())
}

const MIN_HASH_LEN: usize = 8;
