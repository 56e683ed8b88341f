//! A cluster's nodes and slots as this node knows them, and the routes that follow.

mod id;
pub mod node;
pub mod record;
pub mod routes;
pub mod slots;

pub use id::Id;
pub use routes::{ClusterFlags, Redirect, Routes};
pub use slots::SlotSet;
