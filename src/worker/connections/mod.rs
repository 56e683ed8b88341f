//! A thread's connections, and the output that waits for its time before it goes to them.

mod affinity;
mod catching_up;
mod connection;
mod input;
mod limits;
mod pushes;
mod replies;
mod table;
mod tls;
mod withholding;

pub use catching_up::{CatchingUp, Publishing};
pub use connection::{
    Blocking, Connection, Destination, Footprint, LONG_REQUEST_BYTES, OUTPUT_BYTES_HIGH, Receiving,
    Sending,
};
pub use input::Input;
pub use replies::Delivery;

use super::connections::pushes::PushQueue;
use super::connections::table::Table;
use super::connections::withholding::Withholding;

#[derive(Default)]
pub struct Connections {
    pub table: Table,
    pub pushes: PushQueue,
    pub withholding: Withholding,
    pub catching_up: CatchingUp,
}
