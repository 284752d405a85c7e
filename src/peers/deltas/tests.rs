//! Families, their ranking, and the bounds and the stored format of the list.

use super::similar::{MAX_FAMILY_SIZE, MAX_FILES};
use super::*;

fn family(path: &str) -> FileFamily {
    FileFamily::new("cache.example", path)
}

fn known(path: &str) -> KnownFile {
    KnownFile {
        family: family(path),
        path: path.into(),
        key: format!("http://cache.example{path}"),
        credentials: 7,
    }
}

fn paths(files: &SimilarFiles, like: &str) -> Vec<String> {
    let members = files.family(family(like));
    members.iter().map(|file| file.path.clone()).collect()
}

#[test]
fn versions_of_a_file_are_one_family_and_other_files_are_not() {
    let blob = |name: &str, digit: &str| format!("/v2/{name}/blobs/sha256:{}", digit.repeat(32));
    let families = [
        [
            "/packages/ab/cd/0f1e2d3c4b/Django-5.2.1-py3-none-any.whl",
            "/other/django-5.3-py3-none-any.whl",
        ],
        [
            "/p/django-5.2.1-py3-none-any.whl.metadata",
            "/q/django-6.0-py3-none-any.whl.metadata",
        ],
        [
            "/react/-/react-19.3.0.tgz",
            "/react/-/react-19.4.0-rc.1.tgz",
        ],
        [
            "/react-dom/-/react-dom-19.3.0.tgz",
            "/react-dom/-/react-dom-19.3.1.tgz",
        ],
        [
            "/pool/g/glibc/libc6_2.36-9_amd64.deb",
            "/updates/libc6_2.36-9+deb12u1_amd64.deb",
        ],
        [
            "/crates/serde/1.0.1/download",
            "/crates/serde/1.0.22/download",
        ],
        [
            "/crates/tokio/1.0.1/download",
            "/crates/tokio/1.2.0/download",
        ],
        [
            "/mod.example/a/@v/v1.2.3.zip",
            "/mod.example/a/@v/v1.3.0.zip",
        ],
        [
            "/mod.example/b/@v/v1.2.3.zip",
            "/mod.example/b/@v/v0.0.0-2026-0a1b2c3d4e5f.zip",
        ],
        ["/releases/v1.2/tool.tar.gz", "/releases/v1.3/tool.tar.gz"],
        ["/js/app.f3a9c0d1.js", "/js/app.77ab01ff.js"],
        [&blob("team/app", "a1"), &blob("team/app", "2b")],
        [&blob("team/db", "a1"), &blob("team/db", "c3")],
    ];
    for (index, [old, new]) in families.iter().enumerate() {
        assert_eq!(family(old), family(new), "{old}");
        assert_ne!(family(old), FileFamily::new("other.example", old));
        for [other, _] in &families[..index] {
            assert_ne!(family(old), family(other), "{old} and {other}");
        }
    }
}

#[test]
fn the_same_platform_ranks_first_and_then_the_nearest_version() {
    let ranked = [
        "/c/numpy-2.4.5-cp311-manylinux_x86_64.whl",
        "/b/numpy-2.4.1-cp311-manylinux_x86_64.whl",
        "/a/numpy-1.4.6-cp311-manylinux_x86_64.whl",
        "/d/numpy-2.4.6-cp312-manylinux_x86_64.whl",
        "/e/numpy-2.4.6-cp312-win_amd64.whl",
    ];
    let mut files = ranked;
    files.reverse();
    rank_by_likeness(
        "/f/numpy-2.4.6-cp311-manylinux_x86_64.whl",
        &mut files,
        |it| it,
    );
    assert_eq!(files, ranked);
}

#[test]
fn the_oldest_files_are_forgotten() {
    let files = SimilarFiles::open(None);
    for version in (0..=MAX_FAMILY_SIZE).chain([5]) {
        files.add(known(&format!("/a-{version}.tgz")));
    }
    let listed = paths(&files, "/a-0.tgz");
    assert_eq!(listed.len(), MAX_FAMILY_SIZE);
    assert_eq!(
        [&listed[0], &listed[MAX_FAMILY_SIZE - 1]],
        ["/a-5.tgz", "/a-1.tgz"]
    );

    for package in 0..MAX_FILES - 1 {
        files.add(known(&format!("/p{package}-1.tgz")));
    }
    assert_eq!(paths(&files, "/a-0.tgz"), ["/a-5.tgz"]);
}

#[test]
fn format_1_is_read_and_added_to_even_after_a_crash_in_mid_line() {
    let folder = tempfile::tempdir().unwrap();
    let saved = r#"
{"family":215412270586420011,"path":"/a-1.tgz","key":"http://cache.example/a-1.tgz","credentials":7}
{"family":1,"pa"#;
    std::fs::write(folder.path().join(journal::FILE_NAME), saved).unwrap();
    let files = SimilarFiles::open(Some(folder.path()));
    assert_eq!(*files.family(family("/a-2.tgz"))[0], known("/a-1.tgz"));

    files.add(known("/a-2.tgz"));
    files.save();
    let reopened = SimilarFiles::open(Some(folder.path()));
    assert_eq!(paths(&reopened, "/a-3.tgz"), ["/a-2.tgz", "/a-1.tgz"]);
}
