//! The commands of one job, as steps on a few connections, and how they are played.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::compare::client::{Client, Reply};
use crate::compare::server::Server;

/// Asking the server whether a client has blocked would add to what is being counted.
const TIME_TO_BLOCK: Duration = Duration::from_millis(2);

/// Which connection a step uses.
#[derive(Clone, Copy)]
pub enum Role {
    Producer,
    Worker,
    /// The worker's second connection, for blocking commands.
    Fetcher,
    Subscriber,
}

/// Commands are split at spaces, and at ` ; ` into a pipeline. Replies are written as
/// `Reply::check` takes them. In both, `<job>` is the job's number, from 1.
pub enum Step {
    /// Commands, and their replies. A transaction's `OK` and `QUEUED` are left out.
    Call(Role, &'static str, &'static str),
    /// A command that is given time to block. A later `Receive` takes its reply.
    Block(Role, &'static str),
    Receive(Role, &'static str),
    Reconnect(Role),
}

pub struct Pattern {
    /// Options for the server.
    pub options: &'static [(&'static str, &'static str)],
    /// Placeholders, and the scripts for whose digests they stand.
    pub scripts: &'static [(&'static str, &'static str)],
    pub steps: &'static [Step],
}

pub struct Player<'a> {
    server: &'a Server,
    pattern: &'a Pattern,
    digests: Vec<(&'static str, String)>,
    /// By `Role`.
    clients: [Client; 4],
}

impl<'a> Player<'a> {
    pub fn new(server: &'a Server, pattern: &'a Pattern) -> Result<Self> {
        let mut clients =
            [server.connect()?, server.connect()?, server.connect()?, server.connect()?];
        let load =
            |&(name, source)| Ok((name, clients[0].call_words(&["SCRIPT", "LOAD", source])?));
        let digests = pattern.scripts.iter().map(load).collect::<Result<_>>()?;
        Ok(Self { server, pattern, digests, clients })
    }

    pub fn play(&mut self, job: u64) -> Result<()> {
        for (number, step) in (1..).zip(self.pattern.steps) {
            self.take(step, job).with_context(|| format!("step {number} of job {job}"))?;
        }
        Ok(())
    }

    fn take(&mut self, step: &Step, job: u64) -> Result<()> {
        let filled = |text: &str| {
            let with_digest =
                |text: String, (name, digest): &(&str, String)| text.replace(name, digest);
            self.digests.iter().fold(text.replace("<job>", &job.to_string()), with_digest)
        };
        match *step {
            Step::Call(role, commands, expected) => {
                call(&mut self.clients[role as usize], &filled(commands))?.check(&filled(expected))
            }
            Step::Block(role, command) => {
                self.clients[role as usize].send(&filled(command))?;
                thread::sleep(TIME_TO_BLOCK);
                Ok(())
            }
            Step::Receive(role, expected) => {
                self.clients[role as usize].receive()?.check(&filled(expected))
            }
            Step::Reconnect(role) => {
                self.clients[role as usize] = self.server.connect()?;
                Ok(())
            }
        }
    }
}

/// The replies to a pipeline as one array, without those that only acknowledge a transaction.
fn call(client: &mut Client, pipeline: &str) -> Result<Reply> {
    let commands: Vec<Vec<_>> =
        pipeline.split(" ; ").map(|command| command.split_whitespace().collect()).collect();
    let replies = commands.iter().zip(client.pipeline(&commands)?);
    let telling =
        replies.filter(|(words, reply)| *words != &["MULTI"] && reply.words() != ["QUEUED"]);
    Ok(Reply::Array(telling.map(|(_, reply)| reply).collect()))
}
