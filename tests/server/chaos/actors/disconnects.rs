//! Clients that leave in the middle of a write, or while they are blocked.

use fastrand::Rng;

use super::{any, writes};
use crate::chaos::connection::{Connection, Interrupted};
use crate::chaos::ledger::{Outcome, QUEUES};
use crate::support::Request;

pub fn leave_unfinished(connection: &mut Connection, rng: &mut Rng) -> Result<(), Interrupted> {
    let mut leaver = connection.open_another()?;
    let write = any(&[writes::script, writes::transaction], rng)(leaver.token(), rng);
    let mut bytes = Vec::from_iter(write.requests.iter().flat_map(Request::encode));
    if rng.bool() {
        bytes.truncate(rng.usize(..bytes.len() - "\r\n".len()));
        leaver.record(&write, Outcome::Refused);
    } else {
        let [a, b] = [(); 2].map(|()| any(&QUEUES, rng));
        let blocking =
            [request!["BRPOPLPUSH", a, b, 0], "BLPOP never nor ever 0".into(), "WAIT 9 0".into()];
        bytes.extend(any(&blocking, rng).encode());
        leaver.record(&write, Outcome::Unknown);
    }
    leaver.send_raw(&bytes)?;
    // This gives the server time to begin.
    if rng.bool() {
        connection.echo()?;
    }
    leaver.disconnect(rng);
    Ok(())
}
