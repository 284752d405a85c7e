//! Keeps an object's bytes for a request that is using it, even once it has been replaced.

use std::sync::Arc;

use super::object::Object;
use super::tiers::Store;

pub struct ObjectRef {
    pub(super) store: Arc<Store>,
    pub object: Arc<Object>,
}

impl ObjectRef {
    pub(super) fn new(store: &Arc<Store>, object: &Arc<Object>) -> Self {
        object.state.lock().readers += 1;
        Self {
            store: store.clone(),
            object: object.clone(),
        }
    }
}

impl Drop for ObjectRef {
    fn drop(&mut self) {
        let mut state = self.object.state.lock();
        state.readers -= 1;
        if state.is_empty() || state.is_unreachable() {
            drop(state);
            self.store.memory().collect(&self.object);
        }
    }
}
