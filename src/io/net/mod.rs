//! Listening, and setting up the sockets that come of it.

mod listeners;
mod sockets;

pub use listeners::{Listener, Listeners, Plan, Role, listen_for_service};
pub use sockets::{Endpoints, keep_alive, make_room_for_clients, prepare};
