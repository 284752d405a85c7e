//! Keeps an object's bytes for a request that is using it, even once it has been replaced.

use std::sync::Arc;

use super::object::Object;
use super::tiers::Store;

pub struct Lease {
    pub(super) store: Arc<Store>,
    pub object: Arc<Object>,
}

impl Lease {
    pub(super) fn new(store: &Arc<Store>, object: &Arc<Object>) -> Self {
        object.content.lock().readers += 1;
        Self {
            store: store.clone(),
            object: object.clone(),
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut content = self.object.content.lock();
        content.readers -= 1;
        if content.is_hollow() || content.is_abandoned() {
            drop(content);
            self.store.inventory().tidy(&self.object);
        }
    }
}
