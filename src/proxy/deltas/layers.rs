//! Finds the layer of an earlier image that a new layer replaces, from the images' manifests.

use std::sync::Arc;

use serde::Deserialize;

use crate::peers::deltas::KnownFile;

/// As in the OCI image specification. An index of manifests has no `layers`, and does not parse.
#[derive(Deserialize)]
pub struct ImageManifest {
    config: Option<BlobDescriptor>,
    layers: Vec<BlobDescriptor>,
}

#[derive(Deserialize)]
struct BlobDescriptor {
    digest: String,
    size: u64,
}

/// Puts first the blobs that are most likely an earlier version of the one at `path`: those at the
/// same position in another image, and of about its size. Equals keep their order.
pub fn rank(path: &str, manifests: &[ImageManifest], blobs: &mut [Arc<KnownFile>]) {
    let Some((image, (position, size))) =
        manifests.iter().find_map(|it| Some((it, it.find(path)?)))
    else {
        return;
    };
    blobs.sort_by_cached_key(|blob| {
        // The new image still has this layer, so it is not the one that was replaced.
        let is_kept = image.find(&blob.path).is_some();
        let places = manifests.iter().filter_map(|it| it.find(&blob.path));
        let differences = places.map(|(its_position, its_size)| {
            let percent = (size.abs_diff(its_size).saturating_mul(100)) / size.max(its_size).max(1);
            percent
                + if its_position == position {
                    0
                } else {
                    MOVED_PERCENT
                }
        });
        (is_kept, differences.min().unwrap_or(UNLISTED_PERCENT))
    });
}

impl ImageManifest {
    /// The position and size of the blob at `path`.
    fn find(&self, path: &str) -> Option<(usize, u64)> {
        let (_, digest) = path.rsplit_once('/')?;
        let mut blobs = self.config.iter().chain(&self.layers).enumerate();
        blobs.find_map(|(position, blob)| (blob.digest == digest).then_some((position, blob.size)))
    }
}

/// Another position counts as much against a layer as this difference in size.
const MOVED_PERCENT: u64 = 15;
/// The manifest of a tag that has moved is no longer cached, while its layers are.
const UNLISTED_PERCENT: u64 = 50;
