//! How a replica replaces its primary: by election after a failure, or at an operator's word.
//!
//! A voter votes once in an epoch, and a winner needs a majority. So an epoch has one winner, whose
//! claim is then newer than any other to its slots.

use std::collections::BTreeSet;

use super::{Membership, Node};
use crate::features::cluster::packet::{Body, Header};
use crate::state::topology::Id;
use crate::state::topology::node::{Epoch, Health, Role, Time};

/// Lets the news of a failure reach the voters. As much again is added at random.
const ELECTION_DELAY_MS: u64 = 500;
/// For each replica that has more of the data.
const RANK_DELAY_MS: u64 = 1000;
/// For each failed primary with a lesser id, so that their elections do not split one epoch's votes.
const QUEUE_DELAY_MS: u64 = 500;
const ELECTION_MS_MIN: u64 = 2000;
/// In timeouts: how long votes are awaited, and how long a voter backs no other successor.
const ELECTION_TIMEOUTS: u64 = 2;
const HANDOVER_MS: u64 = 5000;
/// A primary stays paused for this much longer, to hear of a win at the last moment.
const PAUSE_MARGIN_MS: u64 = 1000;

pub struct Candidacy {
    starts_at: Time,
    rank: u64,
    /// Set once the votes have been asked for.
    epoch: Option<Epoch>,
    votes: BTreeSet<Id>,
}

/// A manual failover under way.
pub struct Handover {
    deadline: Time,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// On the primary, for this replica: writes that were admitted may still be running.
    Pausing(Id),
    Paused(Id),
    /// On the replica.
    AwaitingPause,
    CatchingUp {
        offset: u64,
    },
    PeerKind,
}

impl Membership {
    fn stage(&self) -> Option<Stage> {
        self.handover.as_ref().map(|handover| handover.stage)
    }

    fn advance(&mut self, stage: Stage) {
        self.handover.iter_mut().for_each(|handover| handover.stage = stage);
    }

    pub(super) fn tend_failover(&mut self) {
        if self.handover.take_if(|handover| handover.deadline < self.now).is_some() {
            log::warn!("The manual failover has timed out");
            self.has_new_view = true;
        }
        if let Some(Stage::Paused(replica)) = self.stage() {
            self.ping(replica);
        }
        self.pursue_election();
    }

    /// CLUSTER FAILOVER, on a replica. If it is forced, the primary is not asked to pause.
    pub(super) fn request_handover(&mut self, primary: Id, is_forced: bool) {
        let stage = if is_forced { Stage::PeerKind } else { Stage::AwaitingPause };
        self.handover = Some(Handover { deadline: self.now + HANDOVER_MS, stage });
        self.candidacy = None;
        if !is_forced {
            self.send_to(primary, Body::PauseRequest);
        }
        self.pursue_election();
    }

    pub(super) fn start_handover(&mut self, replica: Id) {
        let me = self.nodes.me();
        if me.is_primary() && self.nodes.get(replica).is_some_and(|node| node.replicates(me.id)) {
            log::info!("Pausing writes for a manual failover to {replica}");
            let deadline = self.now + HANDOVER_MS + PAUSE_MARGIN_MS;
            self.handover = Some(Handover { deadline, stage: Stage::Pausing(replica) });
            self.has_new_view = true;
        }
    }

    pub(super) fn pause_until(&self) -> Option<Time> {
        let handover = self.handover.as_ref()?;
        matches!(handover.stage, Stage::Pausing(_) | Stage::Paused(_)).then_some(handover.deadline)
    }

    pub(super) fn has_stopped_writes(&self) -> bool {
        matches!(self.stage(), Some(Stage::Paused(_)))
    }

    /// The pause that a view asked for has taken hold, and the replication offset is final.
    pub fn note_paused(&mut self, until: Time) {
        if let Some(Stage::Pausing(replica)) = self.stage()
            && self.pause_until() == Some(until)
        {
            self.advance(Stage::Paused(replica));
            self.ping(replica);
        }
    }

    pub(super) fn note_primary_paused(&mut self, header: &Header) {
        if self.stage() == Some(Stage::AwaitingPause) && self.nodes.me().replicates(header.sender) {
            self.advance(Stage::CatchingUp { offset: header.offset });
            self.pursue_election();
        }
    }

    /// The primary that this node may replace now.
    fn vacancy(&self, is_manual: bool) -> Option<Id> {
        let primary = self.nodes.primary_of(self.nodes.me()).filter(|it| it.is_voter())?;
        // The timeout itself had to pass before anyone could act.
        let age_ms =
            self.replication.data_age_ms.map(|ms| ms.saturating_sub(self.settings.node_timeout_ms));
        let is_fresh =
            self.settings.data_age_max_ms.is_none_or(|max| age_ms.is_some_and(|ms| ms <= max));
        let is_due =
            primary.health == Health::Failed && !self.settings.never_fails_over && is_fresh;
        ((is_manual || is_due) && !self.replication.is_loading).then_some(primary.id)
    }

    fn rank(&self, primary: Id) -> u64 {
        let is_ahead = |node: &Node| {
            node.replicates(primary)
                && node.offset > self.replication.offset
                && !node.never_fails_over
                && node.health != Health::Failed
        };
        self.nodes.others(is_ahead).len() as u64
    }

    pub(super) fn pursue_election(&mut self) {
        if let Some(Stage::CatchingUp { offset }) = self.stage()
            && self.replication.offset >= offset
            && self.replication.data_age_ms.is_some()
        {
            self.advance(Stage::PeerKind);
            self.candidacy = None;
        }
        let is_manual = self.stage() == Some(Stage::PeerKind);
        let Some(primary) = self.vacancy(is_manual) else { return };
        let (now, rank) = (self.now, if is_manual { 0 } else { self.rank(primary) });
        let retry_ms = 2 * self.election_ms();
        let mut candidacy = match self.candidacy.take() {
            Some(candidacy) if now <= candidacy.starts_at + retry_ms => candidacy,
            _ => {
                let starts_at = if is_manual { now } else { now + self.prepare_to_stand(primary) };
                Candidacy { starts_at, rank: 0, epoch: None, votes: BTreeSet::new() }
            }
        };
        if candidacy.epoch.is_none() {
            candidacy.starts_at += rank.saturating_sub(candidacy.rank) * RANK_DELAY_MS;
            candidacy.rank = candidacy.rank.max(rank);
            if now >= candidacy.starts_at {
                self.raise_current_epoch(self.next_epoch());
                log::info!("Standing to replace {primary} in epoch {}", self.current_epoch);
                (candidacy.starts_at, candidacy.epoch) = (now, Some(self.current_epoch));
                self.broadcast(Body::VoteRequest { is_forced: is_manual }, |_| true);
            }
        }
        self.candidacy = Some(candidacy);
    }

    fn election_ms(&self) -> u64 {
        (ELECTION_TIMEOUTS * self.settings.node_timeout_ms).max(ELECTION_MS_MIN)
    }

    /// Tells the other replicas our offset, for their ranks. Returns how long to wait.
    fn prepare_to_stand(&mut self, primary: Id) -> u64 {
        self.announce(|node| node.replicates(primary));
        let is_ahead = |it: &&Node| it.health == Health::Failed && it.id < primary;
        let has_heir = |it: &&Node| {
            self.nodes.iter().any(|successor| {
                successor.replicates(it.id) && successor.health == Health::Reachable
            })
        };
        let queued = self.nodes.voters().filter(is_ahead).filter(has_heir).count() as u64;
        ELECTION_DELAY_MS + self.rng.u64(..ELECTION_DELAY_MS) + queued * QUEUE_DELAY_MS
    }

    pub(super) fn consider_voting(&mut self, request: &Header, is_forced: bool) {
        if !self.nodes.me().is_voter() {
            return;
        }
        let (candidate, epoch) = (request.sender, request.current_epoch);
        if let Err(reason) = self.vet(request, is_forced) {
            return log::info!("Not voting for {candidate} in epoch {epoch}: {reason}");
        }
        log::info!("Voting for {candidate} in epoch {epoch}");
        self.last_vote_epoch = epoch;
        if let Some(primary) = request.role.primary().and_then(|id| self.nodes.get_mut(id)) {
            primary.succession_vote_at = Some(self.now);
        }
        self.note_promise();
        self.send_to(candidate, Body::Vote);
    }

    fn vet(&self, request: &Header, is_forced: bool) -> Result<(), &'static str> {
        let primary = request.role.primary().and_then(|id| self.nodes.get(id));
        let primary = primary.ok_or("it replicates no node that we know")?;
        let backing_ms = ELECTION_TIMEOUTS * self.settings.node_timeout_ms;
        let is_outdated = |owner: &Node| {
            owner.claim.epoch > request.claim.epoch
                && owner.claim.slots.without(&owner.disowned).overlaps(&request.claim.slots)
        };
        match primary.succession_vote_at {
            _ if request.current_epoch < self.current_epoch => Err("that epoch is over"),
            _ if request.current_epoch <= self.last_vote_epoch => Err("we have voted in it"),
            _ if !is_forced && primary.health != Health::Failed => Err("its primary is up"),
            Some(at) if !is_forced && self.now - at < backing_ms => {
                Err("we have just voted for a successor to its primary")
            }
            _ if self.nodes.voters().any(is_outdated) => Err("its slots have a newer owner"),
            _ => Ok(()),
        }
    }

    pub(super) fn count_vote(&mut self, vote: &Header) {
        let is_voter = self.nodes.get(vote.sender).is_some_and(|node| node.is_voter());
        let (quorum, election_ms) = (self.nodes.quorum(), self.election_ms());
        let vacancy = self.vacancy(self.stage() == Some(Stage::PeerKind));
        let (Some(candidacy), Some(primary)) = (&mut self.candidacy, vacancy) else { return };
        let is_timely = self.now <= candidacy.starts_at + election_ms;
        if is_voter && is_timely && candidacy.epoch == Some(vote.current_epoch) {
            candidacy.votes.insert(vote.sender);
            if candidacy.votes.len() >= quorum {
                self.nodes.me_mut().claim.epoch = vote.current_epoch;
                self.succeed(primary);
            }
        }
    }

    /// Takes the primary's place, in the epoch that this node has been given.
    pub(super) fn succeed(&mut self, primary: Id) {
        let myself = self.nodes.myself;
        log::warn!("Replacing {primary} as primary, in epoch {}", self.nodes.me().claim.epoch);
        let slots = self.nodes.get(primary).map(|node| node.claim.slots.clone());
        self.set_role(myself, Role::Primary);
        self.nodes.assign(&slots.unwrap_or_default(), Some(myself));
        (self.candidacy, self.handover) = (None, None);
        // The voters have just vouched for it.
        self.rejoins_at = self.now;
        self.note_new_claim();
        self.announce(|_| true);
    }
}
