//! Full scans, among keys that come and go.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::writes::is_integer;
use crate::chaos::connection::{Connection, Interrupted};
use crate::chaos::promise::Promise;
use crate::chaos::stage::Refusal;
use crate::support::{Client, Value};

fn lasting_keys() -> impl Iterator<Item = String> {
    (0..24).map(|number| format!("lasting:{number}"))
}

pub fn add_keys(client: &mut Client) {
    client.ok(request!["MSET"].with(lasting_keys().flat_map(|key| [key, "value".into()])));
}

pub fn scan(connection: &mut Connection, rng: &mut Rng) -> Result<(), Interrupted> {
    let mut unseen = BTreeSet::from_iter(lasting_keys().map(Value::bulk));
    // A few pages, however many keys the others have made.
    let Some(size) = connection.call("DBSIZE", is_integer)? else { return Ok(()) };
    let count = 1 + size.int() / rng.i64(1..4);
    let mut cursor = String::from("0");
    loop {
        let request = request!["SCAN", cursor, "MATCH", "lasting:*", "COUNT", count];
        let is_page = |it: &Value| matches!(it.as_items(), Some([Value::Bulk(_), Value::Array(_)]));
        let Some(page) = connection.call(request, is_page)? else { return Ok(()) };
        unseen.retain(|key| !page.items()[1].items().contains(key));
        cursor = page.items()[0].text();
        if cursor == "0" {
            break;
        }
    }
    // A demoted primary may have reloaded its data between two pages.
    if !unseen.is_empty() && !connection.stage.allowed_refusals().contains(&Refusal::NotPrimary) {
        broken!(Promise::CompleteScan, "it left out {unseen:?}");
    }
    Ok(())
}
