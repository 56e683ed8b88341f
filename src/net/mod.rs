//! Listening, and deciding who gets in.

mod admission;
mod listeners;

pub use admission::{Endpoints, MovingConnection, admit, keep_alive, make_room_for_clients};
pub use listeners::{Listener, Listeners, Plan, Role, listen_for_service};
