//! Rewrites the links in a mirror's index.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::{BodyFilter, Output};
use crate::presets::Rewriter;
use crate::store::BodyError;

impl BodyFilter for Rewriter {
    async fn step(&mut self, input: &mut Bytes) -> Output {
        output(Rewriter::step(self, input))
    }

    async fn finish(self) -> Output {
        output(Rewriter::finish(self))
    }
}

fn output(rewritten: io::Result<Vec<u8>>) -> Output {
    Ok(rewritten
        .map_err(|error| Arc::new(error) as BodyError)?
        .into())
}
