//! Reading: cutting a file into items, and turning a record into a key.
//!
//! Nothing in the bytes is trusted. No count sizes an allocation, a string takes no more memory
//! than its bytes can expand to, and a value is checked whole before it is stored.

mod framer;
mod record;
mod record_types;

pub use framer::{Framer, Item};
pub use record::{Loaded, StringBuffer, Value, load_record};
