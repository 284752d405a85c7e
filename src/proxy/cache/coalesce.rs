//! Request coalescing: concurrent misses for one URL wait for a single upstream request.
//!
//! Invariant: a request that waited gets only what a look-up in the cache would have given it.

use std::hash::{Hash, Hasher};
use std::pin::pin;
use std::sync::Arc;

use http::Method;
use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH, RANGE};
use tokio::time::{Instant, timeout_at};
use tracing::Instrument;
use xxhash_rust::xxh3::Xxh3Default;

use super::lookup::{self, Lookup, Miss, Next, Stale};
use crate::http_cache::ValidationReason;
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::{Forward, Outcome};
use crate::store::{CoalesceKey, CoalesceRole, FetchGuard, FetchResult, ObjectRef};

/// One request's waits for other requests.
#[derive(Default)]
pub struct Coalescer {
    restarts: u32,
    deadline: Option<Instant>,
    /// Why it would have gone upstream, if it has waited for another request instead.
    waited_for: Option<Forward>,
    /// Keeps the start of that request's body buffered, until this one has a reader.
    result: Option<FetchResult>,
    /// Keeps in the index what another request has stored on disk alone.
    on_disk: Vec<ObjectRef>,
}

/// A state that needs an upstream request, which other requests in that state may share.
pub trait Coalesce: Send + 'static {
    /// Equal for requests that are likely to get the same response. `None` if this request gains
    /// nothing by waiting for another.
    fn coalesce_key(&self, ctx: &RequestContext) -> Option<CoalesceKey>;

    /// Whether others should wait for this request's response.
    fn is_worth_waiting_for(&self, ctx: &RequestContext) -> bool;

    fn forward(&self) -> Forward;
}

impl Coalescer {
    /// Waits for an equal request and looks again, or else runs `fetch` for all who are waiting.
    pub async fn run<S: Coalesce, F>(
        &mut self,
        ctx: &Arc<RequestContext>,
        state: S,
        fetch: fn(Arc<RequestContext>, S, FetchGuard) -> F,
    ) -> Result<Next, ProxyError>
    where
        F: Future<Output = Result<Next, ProxyError>> + Send + 'static,
    {
        let inflight = &ctx.proxy.store.inflight;
        let may_wait = self.may_restart() && !inflight.is_hit_for_miss(&ctx.key);
        let Some(by) = may_wait.then(|| state.coalesce_key(ctx)).flatten() else {
            return send(ctx, state, inflight.uncoalesced(&ctx.key), fetch).await;
        };
        let follower = match inflight.join(&ctx.key, by, state.is_worth_waiting_for(ctx)) {
            CoalesceRole::Follow(follower) => follower,
            // Another fetch may have finished since the look-up.
            CoalesceRole::Lead(guard) => match self.changed_lookup(ctx, by).await {
                None => return send(ctx, state, guard, fetch).await,
                Some(lookup) => {
                    if let Some(object) = lookup.object() {
                        guard.publish(object);
                    }
                    self.restarts += 1;
                    return Ok(Next::Restart(lookup));
                }
            },
        };
        let join_timeout = ctx.proxy.config.timeouts.join;
        let deadline = *self.deadline.get_or_insert(Instant::now() + join_timeout);
        let (mut result, forward) = (pin!(follower.result()), state.forward());
        match timeout_at(deadline, &mut result).await {
            Ok(Some(result)) => Ok(self.restart_with(ctx, result, forward)),
            Ok(None) => send(ctx, state, inflight.uncoalesced(&ctx.key), fetch).await,
            // The other request may never be answered, so this one is sent too. Whichever loses is
            // dropped: a slow origin is asked twice, and sends one body.
            Err(_) => {
                let usable = async { result.await.filter(|it| is_usable(&look_at(ctx, it))) };
                let next = tokio::select! {
                    biased;
                    Some(result) = usable => Ok(self.restart_with(ctx, result, forward)),
                    next = send(ctx, state, inflight.uncoalesced(&ctx.key), fetch) => next,
                };
                ctx.client.informational.close().await;
                next
            }
        }
    }

    /// A new look-up, unless it still calls for the fetch that `by` stands for.
    async fn changed_lookup(&mut self, ctx: &RequestContext, by: CoalesceKey) -> Option<Lookup> {
        let (store, price_key) = (&ctx.proxy.store, ctx.route().price_key);
        store.wait_for_insert();
        self.on_disk = store.reload_from_disk(&ctx.key, price_key).await;
        let lookup = lookup::in_memory(ctx);
        let key = match &lookup {
            Lookup::Stale(stale) => stale.coalesce_key(ctx),
            Lookup::Miss(miss) => miss.coalesce_key(ctx),
            _ => None,
        };
        (key != Some(by)).then_some(lookup)
    }

    fn restart_with(
        &mut self,
        ctx: &RequestContext,
        result: FetchResult,
        forward: Forward,
    ) -> Next {
        let lookup = look_at(ctx, &result);
        self.result = Some(result);
        if matches!(lookup, Lookup::Stale(_) | Lookup::Miss(Miss::Absent)) {
            // The next request's response would be no more use to this one.
            self.restarts = MAX_RESTARTS;
        }
        self.restart_after_wait(lookup, forward)
    }

    pub fn restart_after_wait(&mut self, lookup: Lookup, forward: Forward) -> Next {
        self.restarts += 1;
        self.waited_for = Some(forward);
        Next::Restart(lookup)
    }

    pub fn may_restart(&self) -> bool {
        self.restarts < MAX_RESTARTS
    }

    /// Reports a hit as collapsed, if the request has waited for another to fetch it.
    pub fn mark(&self, mut reply: Reply) -> Reply {
        if self.waited_for.is_some() {
            reply.status.outcome = Outcome::Collapsed;
            reply.status.forward = self.waited_for;
        }
        reply
    }
}

async fn send<S, F>(
    ctx: &Arc<RequestContext>,
    state: S,
    guard: FetchGuard,
    fetch: fn(Arc<RequestContext>, S, FetchGuard) -> F,
) -> Result<Next, ProxyError>
where
    F: Future<Output = Result<Next, ProxyError>> + Send + 'static,
{
    if too_many_fetches(ctx) {
        return Err(ProxyError::TooManyFetches);
    }
    let (informational, is_shared) = (&ctx.client.informational, guard.is_shared());
    // The future is large, and each one that wraps it would hold and move it again.
    let fetch = Box::pin(fetch(ctx.clone(), state, guard));
    if !is_shared {
        return informational.open_during(fetch).await;
    }
    // As a task, it goes on for the waiting requests even if this client leaves.
    let task = informational.open_during(async { tokio::spawn(fetch.in_current_span()).await });
    task.await.map_err(ProxyError::Internal)?
}

/// A fetch outlasts a client that leaves, so the limits on connections do not bound fetches.
pub fn too_many_fetches(ctx: &RequestContext) -> bool {
    ctx.proxy.store.inflight.count() > ctx.proxy.config.limits.fetches
}

fn look_at(ctx: &RequestContext, result: &FetchResult) -> Lookup {
    lookup::among(ctx, std::slice::from_ref(&result.object))
}

fn is_usable(lookup: &Lookup) -> bool {
    matches!(lookup, Lookup::Hit(_) | Lookup::Partial(_))
}

/// Requests for different ranges wait for one response too. Once its headers have arrived, the
/// object's planner fetches what else they need.
impl Coalesce for Miss {
    fn coalesce_key(&self, ctx: &RequestContext) -> Option<CoalesceKey> {
        let (headers, mut hasher) = (&ctx.request.headers, Xxh3Default::new());
        match self {
            Self::Absent => {}
            Self::OtherVariant(other) => {
                for name in other.varies_by() {
                    name.hash(&mut hasher);
                    (headers.get_all(name).iter()).for_each(|value| value.hash(&mut hasher));
                }
            }
            Self::Incomplete(object) => (Arc::as_ptr(object), headers.get(RANGE)).hash(&mut hasher),
            Self::Unusable(_) => return None,
        }
        Some(CoalesceKey(hasher.finish()))
    }

    /// The response to a `HEAD` or to the client's own conditions is likely to have no body.
    fn is_worth_waiting_for(&self, ctx: &RequestContext) -> bool {
        let headers = &ctx.request.headers;
        ctx.request.method == Method::GET
            && !headers.contains_key(IF_NONE_MATCH)
            && !headers.contains_key(IF_MODIFIED_SINCE)
    }

    fn forward(&self) -> Forward {
        Miss::forward(self)
    }
}

impl Coalesce for Stale {
    /// For any other reason, this very request must reach the origin.
    fn coalesce_key(&self, _: &RequestContext) -> Option<CoalesceKey> {
        matches!(
            self.reason,
            ValidationReason::Stale | ValidationReason::Purged
        )
        .then(|| CoalesceKey(Arc::as_ptr(&self.found.object).addr() as u64))
    }

    fn is_worth_waiting_for(&self, ctx: &RequestContext) -> bool {
        ctx.request.method == Method::GET
    }

    fn forward(&self) -> Forward {
        Stale::forward(self)
    }
}

/// The first wait may show that the URL has variants, the second bring the right one, and the third
/// fill a gap in it.
const MAX_RESTARTS: u32 = 3;
