//! Records what an index says about its files.
//!
//! Invariant: an index is believed only about the files of its own origin. In forward mode, where
//! files are on another host, that includes the other origins named with the same preset.

use std::sync::Arc;

use super::{is_forward, listing_id, rule_of};
use crate::http_cache::RequestUrl;
use crate::presets::{IndexEntry, IndexFormat, MirrorRule};
use crate::proxy::context::mirror_records::{MirrorRecord, RecordId};
use crate::proxy::context::request::RequestContext;
use crate::proxy::filters::index::IndexListener;

pub struct IndexLearner {
    pub ctx: Arc<RequestContext>,
    /// Of the index, if it has a validator.
    pub version: Option<Vec<u8>>,
}

impl IndexListener for IndexLearner {
    fn found(&mut self, entries: Vec<IndexEntry>) {
        // The files of one index are all listed in the same place.
        let index = entries.iter().find_map(|entry| match entry {
            IndexEntry::File { listed_in, .. } => self.listed(&listed_in.as_ref()?.0),
            IndexEntry::CargoConfig(_) => None,
        });
        for entry in entries {
            self.learn(entry, index);
        }
    }

    fn finished(self) {
        let read_indexes = &self.ctx.proxy.mirror_records.read_indexes;
        read_indexes.insert(self.ctx.key.clone(), self.version.unwrap_or_default());
    }
}

impl IndexLearner {
    fn learn(&self, entry: IndexEntry, index: Option<RecordId>) -> Option<()> {
        let records = &self.ctx.proxy.mirror_records;
        match entry {
            IndexEntry::File {
                url,
                digest,
                listed_in,
            } => {
                let listed_in = match listed_in {
                    Some((_, version)) => Some((index?, version)),
                    None => None,
                };
                let (id, rule) = (self.listed(&url)?, rule_of(&self.ctx));
                let is_release = rule.format() == Some(IndexFormat::AptRelease);
                let record = MirrorRecord::Listed {
                    digest,
                    listed_in,
                    release: is_release.then(|| self.ctx.url.path().to_owned()),
                };
                if let Some(version) = self.version.as_ref().filter(|_| is_release) {
                    let release = RecordId::release(&rule.url_key, version);
                    records.put(id.in_release(release), record.clone());
                }
                records.put(id, record);
            }
            IndexEntry::CargoConfig(config) => {
                let start = config.dl.split(['{', '?']).next()?;
                let rule = format!("{start}/")
                    .parse()
                    .ok()
                    .and_then(|it| self.rule_for(&it));
                if let Some(link) = rule.and_then(|rule| rule.external_url) {
                    match (config.auth_required, RecordId::token_link(&link.signature)) {
                        (true, id) => records.put(id, MirrorRecord::TokenLink),
                        (false, id) => records.remove(id),
                    }
                }
                let id = RecordId::cargo_config(&rule_of(&self.ctx).url_key);
                records.put(id, MirrorRecord::CargoConfig(config));
            }
        }
        Some(())
    }

    fn listed(&self, url: &RequestUrl) -> Option<RecordId> {
        let routes = &self.ctx.proxy.routes;
        let rule = self.rule_for(url)?;
        Some(listing_id(&routes[routes.find(url)].origin, &rule))
    }

    /// `None` if this index is not believed about `url`.
    fn rule_for(&self, url: &RequestUrl) -> Option<Box<MirrorRule>> {
        let (ctx, resolved) = (&self.ctx, self.ctx.proxy.routes.resolve(url));
        let (ours, theirs, rule) = (
            ctx.route(),
            &ctx.proxy.routes[resolved.route],
            resolved.rule?,
        );
        let is_own = std::ptr::eq(ours, theirs) && url.host() == ctx.url.host();
        let is_named_pair = is_forward(ctx)
            && !ours.is_catch_all
            && Arc::ptr_eq(&rule.preset, &rule_of(ctx).preset);
        (is_own || is_named_pair).then_some(rule)
    }
}
