//! A client that judges every reply, and enters its writes in the ledger.

use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;

use super::ledger::{Entry, Outcome};
use super::promise::Promise;
use super::servers::Endpoint;
use super::stage::{Refusal, Role, Stage};
use crate::support::{Client, Request, Value};

/// How every token begins. A token is a string that only one request of the run has.
pub const TOKEN_PREFIX: &str = "token:";

static OPENED: AtomicUsize = AtomicUsize::new(0);

/// A disturbance has made the connection useless.
pub struct Interrupted;

/// Requests that together put `token` into each of `keys`, or into none.
pub struct Write {
    pub token: String,
    pub keys: Vec<String>,
    /// One command, or a transaction.
    pub requests: Vec<Request>,
    /// Whether this is the last request's reply, given the token.
    pub is_answer: fn(&Value, &str) -> bool,
}

pub struct Connection {
    pub stage: Arc<Stage>,
    pub endpoint: Arc<Endpoint>,
    pub database: u8,
    /// Differs from every other connection's.
    pub number: usize,
    name: &'static str,
    role: Role,
    client: Client,
    tokens: usize,
}

impl Connection {
    pub fn open(
        stage: &Arc<Stage>,
        name: &'static str,
        role: Role,
        database: u8,
    ) -> Result<Self, Interrupted> {
        let endpoint = stage.endpoint(role);
        if endpoint.is_stopping() {
            return Err(Interrupted);
        }
        let client = Client::connect((Ipv4Addr::LOCALHOST, endpoint.port))
            .map_err(|error| judge_failure(name, &endpoint, &error))?;
        let (stage, number) = (stage.clone(), OPENED.fetch_add(1, SeqCst));
        let mut it = Self { stage, endpoint, database, number, name, role, client, tokens: 0 };
        it.call(request!["SELECT", database], |it| *it == Value::ok())?.ok_or(Interrupted)?;
        Ok(it)
    }

    pub fn open_another(&self) -> Result<Self, Interrupted> {
        Self::open(&self.stage, self.name, self.role, self.database)
    }

    /// Whether its server still has the role that it was opened for.
    pub fn is_current(&self) -> bool {
        Arc::ptr_eq(&self.endpoint, &self.stage.endpoint(self.role))
    }

    /// Closes or resets it, whatever is under way.
    pub fn disconnect(self, rng: &mut Rng) {
        if rng.bool() {
            self.client.socket().set_linger(Some(Duration::ZERO)).expect("a socket");
        }
    }

    pub fn token(&mut self) -> String {
        self.tokens += 1;
        format!("{TOKEN_PREFIX}{}:{}", self.number, self.tokens)
    }

    pub fn send<'a>(
        &mut self,
        requests: impl IntoIterator<Item = &'a Request>,
    ) -> Result<(), Interrupted> {
        self.send_raw(&Vec::from_iter(requests.into_iter().flat_map(Request::encode)))
    }

    pub fn send_raw(&mut self, bytes: &[u8]) -> Result<(), Interrupted> {
        self.client.try_send_raw(bytes).map_err(|it| judge_failure(self.name, &self.endpoint, &it))
    }

    pub fn read(&mut self) -> Result<Value, Interrupted> {
        self.client.try_read().map_err(|it| judge_failure(self.name, &self.endpoint, &it))
    }

    /// The next reply, which must fit `request`. `None` is a refusal that has a reason.
    pub fn reply_to(
        &mut self,
        request: &Request,
        fits: impl FnOnce(&Value) -> bool,
    ) -> Result<Option<Value>, Interrupted> {
        let (reply, name) = (self.read()?, self.name);
        match &reply {
            Value::Error(error) if self.is_explained(error) => Ok(None),
            Value::Error(_) => broken!(Promise::Answers, "{name} got {reply:?} for {request:?}"),
            Value::Array(results) if results.iter().any(|it| it.is_error("")) => {
                broken!(Promise::AtomicWrites, "{name} got {reply:?} for {request:?}")
            }
            _ if fits(&reply) => Ok(Some(reply)),
            _ => broken!(Promise::OwnBytes, "{name} got {reply:?} for {request:?}"),
        }
    }

    fn is_explained(&self, error: &str) -> bool {
        let mut refusals = self.stage.allowed_refusals();
        refusals.extend((self.role == Role::Replica).then_some(Refusal::NotPrimary));
        refusals.iter().any(|refusal| refusal.explains(error))
    }

    pub fn call(
        &mut self,
        request: impl Into<Request>,
        fits: impl FnOnce(&Value) -> bool,
    ) -> Result<Option<Value>, Interrupted> {
        let request = request.into();
        self.send([&request])?;
        self.reply_to(&request, fits)
    }

    /// Checks that the next bytes are the answer to the next request.
    pub fn echo(&mut self) -> Result<(), Interrupted> {
        let token = self.token();
        self.call(request!["ECHO", token], |it| *it == Value::bulk(&token)).map(drop)
    }

    /// Sends `writes` as one pipeline. Returns whether all were answered, rather than refused.
    pub fn write(&mut self, writes: &[Write]) -> Result<bool, Interrupted> {
        writes.iter().for_each(|write| self.record(write, Outcome::Unknown));
        self.send(writes.iter().flat_map(|write| &write.requests))?;
        let mut are_answered = true;
        for write in writes {
            let outcome = self.outcome_of(write)?;
            self.record(write, outcome);
            are_answered &= outcome == Outcome::Answered;
        }
        Ok(are_answered)
    }

    fn outcome_of(&mut self, write: &Write) -> Result<Outcome, Interrupted> {
        let (last, queued) = write.requests.split_last().expect("a request");
        let mut is_aborted = false;
        for request in queued {
            is_aborted |= self.reply_to(request, |it| matches!(it, Value::Simple(_)))?.is_none();
        }
        if is_aborted {
            let reply = self.read()?;
            if !reply.is_error("EXECABORT") {
                broken!(Promise::AtomicWrites, "EXEC gave {reply:?} after a refused command");
            }
            return Ok(Outcome::Refused);
        }
        let reply = self.reply_to(last, |it| (write.is_answer)(it, &write.token))?;
        Ok(if reply.is_some() { Outcome::Answered } else { Outcome::Refused })
    }

    pub fn record(&self, write: &Write, outcome: Outcome) {
        let Self { name: author, database, .. } = *self;
        let (port, keys) = (self.endpoint.port, write.keys.clone());
        self.stage.ledger.record(&write.token, Entry { author, port, database, keys, outcome });
    }
}

/// A connection may fail only because the test is stopping its server.
fn judge_failure(name: &str, endpoint: &Endpoint, error: &io::Error) -> Interrupted {
    let promise = match error.kind() {
        ErrorKind::InvalidData => Promise::OwnBytes,
        _ if endpoint.is_stopping() => return Interrupted,
        ErrorKind::WouldBlock | ErrorKind::TimedOut => Promise::Answers,
        _ => Promise::Lives,
    };
    broken!(promise, "a connection of {name} to port {} failed: {error}", endpoint.port)
}
