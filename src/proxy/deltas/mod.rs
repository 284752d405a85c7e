//! Sends responses across the priced link of a hierarchy as deltas.
//!
//! The child [offers](offer) files that it holds as bases. The parent [encodes](send) its response
//! against the first that it holds too, and the child [decodes](receive) it. The encoding concerns
//! this hop only: each cache stores the origin's bytes. A node that does not know the claims
//! ignores them, and the response is sent as it is.

mod bases;
mod claims;
mod holdback;
mod layers;
mod offer;
mod receive;
mod send;
mod stored_base;

pub use self::bases::remember;
pub use self::offer::{DeltaOffer, are_on};
pub use self::send::DeltaSender;
