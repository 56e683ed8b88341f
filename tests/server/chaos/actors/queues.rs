//! Producers, and consumers that block. Each token must be popped once or still be queued.

use fastrand::Rng;

use super::{any, writes};
use crate::chaos::connection::{Connection, Interrupted, TOKEN_PREFIX, Write};
use crate::chaos::ledger::{ANY_QUEUE, Pop, QUEUES};
use crate::support::Value;

pub fn push(connection: &mut Connection, rng: &mut Rng) -> Result<(), Interrupted> {
    let write = writes::push(connection.token(), any::<String>(&QUEUES, rng));
    connection.write(&[Write { keys: vec![ANY_QUEUE.into()], ..write }]).map(drop)
}

pub fn pop(connection: &mut Connection, rng: &mut Rng) -> Result<(), Interrupted> {
    let [a, b] = [(); 2].map(|()| any(&QUEUES, rng));
    let timeout = any(&["0.001", "0.01", "0.03"], rng);
    let request = match rng.u8(..3) {
        0 => request!["BLPOP", a, timeout],
        1 => request!["BRPOP", a, b, timeout],
        _ => {
            let request = request!["BLMOVE", a, b, "LEFT", "RIGHT", timeout];
            return connection.call(request, |it| it.is_null() || is_any_token(it)).map(drop);
        }
    };
    let fits = |reply: &Value| match reply.as_items() {
        Some([key, token]) => [a, b].map(Value::bulk).contains(key) && is_any_token(token),
        _ => reply.is_null(),
    };
    let reply = connection.call(request, fits);
    let ledger = &connection.stage.ledger;
    let reply = reply.inspect_err(|_| ledger.record_pop(Pop::Unknown))?;
    if let Some([_, token]) = reply.as_ref().and_then(Value::as_items) {
        let (port, database) = (connection.endpoint.port, connection.database);
        ledger.record_pop(Pop::Answered { port, database, token: token.text() });
    }
    Ok(())
}

fn is_any_token(value: &Value) -> bool {
    matches!(value, Value::Bulk(bytes) if bytes.starts_with(TOKEN_PREFIX.as_bytes()))
}
