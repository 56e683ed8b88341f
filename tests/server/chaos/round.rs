//! One round: the actors start, the disturbances happen, the actors stop, and the data is checked.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use fastrand::Rng;

use super::actors::Actor;
use super::checks;
use super::connection::{Connection, Interrupted};
use super::ledger::DATABASES;
use super::plan::Plan;
use super::servers::Servers;
use super::stage::{Role, Stage, failure_of};
use crate::support::{Client, wait_until};

/// Every client takes this many steps before the disturbances, and again after them.
const STEPS_MIN: usize = 2;
const DISTURBANCE_GAP_MS_MAX: u64 = 40;

/// What a disturbance works with.
pub struct Round<'a> {
    pub servers: &'a mut Servers,
    pub stage: Arc<Stage>,
    pub rng: Rng,
    threads: Vec<JoinHandle<()>>,
    /// For each client, with its actor's name.
    step_counts: Vec<(&'static str, Arc<AtomicUsize>)>,
}

/// Returns a summary of the ledger, or what went wrong.
pub fn run(plan: &Plan, servers: &mut Servers, rng: Rng) -> Result<String, String> {
    let stage = Arc::new(Stage::new(servers));
    let (threads, step_counts) = Default::default();
    let mut round = Round { servers, stage: stage.clone(), rng, threads, step_counts };
    stage.attempt(|| round.play(plan));
    stage.end();
    for thread in round.threads {
        thread.join().expect("the stage catches panics");
    }
    if stage.failure().is_none() {
        stage.attempt(|| checks::after_round(servers, &stage.ledger));
    }
    // A crash is the cause of whatever else has failed.
    failure_of(|| servers.assert_no_crash())?;
    stage.failure().cloned().map_or_else(|| Ok(stage.ledger.summary()), Err)
}

impl Round<'_> {
    fn play(&mut self, plan: &Plan) {
        for actor in &plan.actors {
            (0..actor.clients).for_each(|index| self.start_client(actor, index));
        }
        self.resume();
        for disturbance in &plan.disturbances {
            thread::sleep(Duration::from_millis(self.rng.u64(..DISTURBANCE_GAP_MS_MAX)));
            if self.stage.is_over() {
                return;
            }
            (disturbance.begin)(self);
        }
        self.resume();
    }

    pub fn primary(&self) -> Client {
        self.servers.primary.server.client()
    }

    pub fn replica(&self) -> Client {
        self.servers.replica.server.client()
    }

    /// Sends the actors to where the servers now are, and waits until each has been served there.
    pub fn resume(&self) {
        self.stage.announce(self.servers);
        let goals = Vec::from_iter(self.step_counts.iter().map(|it| it.1.load(SeqCst) + STEPS_MIN));
        for ((name, count), goal) in self.step_counts.iter().zip(goals) {
            wait_until(&format!("the requests of {name} are answered"), || {
                count.load(SeqCst) >= goal || self.stage.is_over()
            });
        }
    }

    /// Runs `work` once, on a new connection to the primary, while the round goes on.
    pub fn in_background(
        &mut self,
        name: &'static str,
        work: fn(&mut Connection, &mut Rng) -> Result<(), Interrupted>,
    ) {
        let (stage, mut rng) = (self.stage.clone(), self.rng.fork());
        let connection = Connection::open(&stage, name, Role::Primary, DATABASES[0]);
        self.spawn(name, move || _ = connection.and_then(|mut it| work(&mut it, &mut rng)));
    }

    fn start_client(&mut self, actor: &'static Actor, index: usize) {
        let (stage, mut rng) = (self.stage.clone(), self.rng.fork());
        let count = Arc::new(AtomicUsize::new(0));
        self.step_counts.push((actor.name, count.clone()));
        self.spawn(actor.name, move || {
            while !stage.is_over() {
                if act(actor, index, &stage, &count, &mut rng).is_err() {
                    thread::sleep(Duration::from_millis(5));
                }
            }
        });
    }

    fn spawn(&mut self, name: &str, work: impl FnOnce() + Send + 'static) {
        let (builder, stage) = (thread::Builder::new().name(name.into()), self.stage.clone());
        self.threads.push(builder.spawn(move || stage.attempt(work)).expect("a thread"));
    }
}

/// Takes steps on one connection, until the round ends or another server has the actor's role.
fn act(
    actor: &Actor,
    index: usize,
    stage: &Arc<Stage>,
    count: &AtomicUsize,
    rng: &mut Rng,
) -> Result<(), Interrupted> {
    let database = DATABASES[index % DATABASES.len()];
    let mut connection = Connection::open(stage, actor.name, actor.role, database)?;
    if rng.bool() {
        connection.call("HELLO 3", |it| it.as_items().is_some())?;
    }
    while !stage.is_over() && connection.is_current() {
        (actor.step)(&mut connection, rng)?;
        // A reply too many could otherwise pass for the next one of its type.
        if rng.u8(..8) == 0 {
            connection.echo()?;
        }
        count.fetch_add(1, SeqCst);
        thread::sleep(Duration::from_micros(rng.u64(..=actor.pause_ms_max * 1000)));
    }
    Ok(())
}
