//! What operators see and steer: statistics, the slow log, monitors, metrics and client limits.

mod command_docs;
mod limits;
pub mod metrics;
mod monitor;
mod pause;
mod replies;
mod slowlog;
mod statistics;
mod tools;

use crate::support::{Client, wait_until};

/// The value of `name` in a list such as `a=1,b=2` or `a=1 b=2`.
#[track_caller]
fn field_of(list: &str, name: &str) -> String {
    let value = list.split([',', ' ']).find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
    value.unwrap_or_else(|| panic!("no {name} in {list}")).trim_end().into()
}

/// A client's line in CLIENT LIST, unless it is gone.
fn listing(admin: &mut Client, id: i64) -> Option<String> {
    Some(admin.call(request!["CLIENT", "LIST", "ID", id]).text()).filter(|line| !line.is_empty())
}

#[track_caller]
fn wait_until_blocked(admin: &mut Client, count: u64) {
    wait_until("the clients are blocked", || admin.info_number("blocked_clients") == count);
}
