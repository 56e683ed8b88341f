//! States of the whole server that stop some commands from running.
//!
//! They are bits of one word, which is zero on a healthy primary, so admission pays one load for
//! a group of requests. A command is *refused* with an error, or *held*: left unexecuted in its
//! connection's input, and judged again whenever a condition ends.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use shardis_shard::ShardId;
use shardis_shard::command::{CommandError, Flag, Spec};
use shardis_shard::keyspace::Expiry;

use crate::ordering::Notice;
use crate::server::Server;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// The data is being loaded, and so little of it that clients simply wait.
    Starting,
    Loading,
    /// A primary's data is being loaded beside the old, which clients may still read.
    LoadingAside,
    /// A load from a primary has only just begun. What it would refuse waits, as it may soon end.
    LoadIsYoung,
    /// The last background save failed, and `stop-writes-on-bgsave-error` applies.
    SaveFailed,
    /// The append-only file cannot be written.
    AofFailed,
    /// The journal's readers have fallen behind.
    JournalBacklog,
    /// The journal cannot be merged past a split write that waits for a slow shard.
    JournalLagging,
    /// Writes have saved keys faster than the snapshot's file takes them.
    SnapshotBacklog,
    /// A snapshot has yet to save some large values.
    LargeKeysUnsaved,
    /// The last snapshot before shutting down is being taken.
    Stopping,
    /// Memory is past its limit, and no shard has anything to evict.
    OutOfMemory,
    /// Memory is well past its limit, and eviction is catching up.
    Evicting,
    /// CLIENT PAUSE, of either kind.
    WritesPaused,
    AllPaused,
    /// Keys expire when the primary says so.
    Replica,
    ReadOnly,
    /// A replica whose link is down, and which is not to serve old data.
    Stale,
    /// A replica that leaves eviction to its primary.
    IgnoringMaxmemory,
    TooFewReplicas,
    ChangingRole,
    FailingOver,
    /// A shutdown waits for replicas to catch up.
    Draining,
}

impl Condition {
    pub fn error(self, server: &Server) -> CommandError {
        CommandError::Fixed(match self {
            Self::ReadOnly => "READONLY You can't write against a read only replica.",
            Self::Stale => {
                "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'."
            }
            Self::TooFewReplicas => "NOREPLICAS Not enough good replicas to write.",
            Self::Loading | Self::LoadingAside => "LOADING Redis is loading the dataset in memory",
            Self::OutOfMemory => "OOM command not allowed when used memory > 'maxmemory'.",
            Self::SaveFailed => {
                "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. Commands that may modify the data set are disabled, because this instance is configured to report errors during writes if RDB snapshotting fails (stop-writes-on-bgsave-error option). Please check the Redis logs for details about the RDB error."
            }
            Self::AofFailed => {
                let state = server.persistence.aof.state();
                let cause = state.failure().unwrap_or("it has just recovered");
                return format!("MISCONF Errors writing to the AOF file: {cause}").into();
            }
            _ => unreachable!("{self:?} only holds commands"),
        })
    }
}

/// What a command may do. For EXEC it is what any of the queued commands may.
#[derive(Clone, Copy, Default)]
pub struct Demands {
    pub writes: bool,
    /// It may reach the journal: a write, a script that may write, or PUBLISH.
    pub may_be_journalled: bool,
    pub needs_memory: bool,
    /// It needs memory, or is a script that may.
    pub may_need_memory: bool,
    /// A write, or PING, by which a health check learns that writes fail.
    pub needs_disk: bool,
    /// It cannot run even during a load that leaves the old data readable.
    pub needs_no_load: bool,
    pub needs_loaded_data: bool,
    pub needs_fresh_data: bool,
}

impl Demands {
    pub fn of(spec: &Spec) -> Self {
        let may_script_write = spec.has(Flag::RunsScript) && !spec.has(Flag::ReadOnly);
        Self {
            writes: spec.has(Flag::Write),
            may_be_journalled: spec.has_any([Flag::Write, Flag::Journalled]) || may_script_write,
            needs_memory: spec.has(Flag::DenyOom),
            may_need_memory: spec.has(Flag::DenyOom) || may_script_write,
            needs_disk: spec.has_any([Flag::Write, Flag::ProbesDisk]),
            needs_no_load: spec.has(Flag::NoAsyncLoading),
            needs_loaded_data: !spec.has(Flag::Loading),
            needs_fresh_data: !spec.has(Flag::Stale),
        }
    }

    pub fn union(self, other: Self) -> Self {
        Self {
            writes: self.writes | other.writes,
            may_be_journalled: self.may_be_journalled | other.may_be_journalled,
            needs_memory: self.needs_memory | other.needs_memory,
            may_need_memory: self.may_need_memory | other.may_need_memory,
            needs_disk: self.needs_disk | other.needs_disk,
            needs_no_load: self.needs_no_load | other.needs_no_load,
            needs_loaded_data: self.needs_loaded_data | other.needs_loaded_data,
            needs_fresh_data: self.needs_fresh_data | other.needs_fresh_data,
        }
    }
}

/// The conditions that held at one instant.
#[derive(Clone, Copy)]
pub struct Active(u32);

impl Active {
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn has(self, condition: Condition) -> bool {
        self.0 & 1 << condition as u32 != 0
    }

    pub fn with(self, condition: Condition) -> Self {
        Self(self.0 | 1 << condition as u32)
    }

    /// The first condition that refuses such a command, in the order in which Redis checks.
    pub fn refusing(self, demands: Demands) -> Option<Condition> {
        let refusals = [
            (Condition::OutOfMemory, demands.needs_memory),
            (Condition::AofFailed, demands.needs_disk),
            (Condition::SaveFailed, demands.needs_disk),
            (Condition::TooFewReplicas, demands.writes),
            (Condition::ReadOnly, demands.writes),
            (Condition::Stale, demands.needs_fresh_data),
        ];
        let by_load =
            || self.load_in_the_way(demands).filter(|_| !self.has(Condition::LoadIsYoung));
        self.first_of(refusals).or_else(by_load)
    }

    fn load_in_the_way(self, demands: Demands) -> Option<Condition> {
        self.first_of([
            (Condition::Loading, demands.needs_loaded_data),
            (Condition::LoadingAside, demands.needs_no_load),
        ])
    }

    fn first_of<const N: usize>(self, cases: [(Condition, bool); N]) -> Option<Condition> {
        cases.into_iter().find(|&(it, applies)| applies && self.has(it)).map(|(it, _)| it)
    }

    /// Whether such a command has to wait.
    pub fn holds(self, demands: Demands) -> bool {
        let holds = [
            (Condition::Evicting, demands.may_need_memory),
            (Condition::Starting, true),
            (Condition::LoadIsYoung, self.load_in_the_way(demands).is_some()),
            (Condition::Stopping, true),
            (Condition::ChangingRole, demands.may_be_journalled),
            (Condition::FailingOver, demands.may_be_journalled),
            (Condition::Draining, demands.may_be_journalled),
            (Condition::AllPaused, true),
            (Condition::WritesPaused, demands.may_be_journalled),
            (Condition::JournalBacklog, demands.may_be_journalled),
            (Condition::JournalLagging, demands.may_be_journalled),
            (Condition::SnapshotBacklog, demands.may_be_journalled),
        ];
        self.first_of(holds).is_some()
    }

    #[inline]
    fn has_any<const N: usize>(self, conditions: [Condition; N]) -> bool {
        self.0 & conditions.iter().fold(0, |mask, &condition| mask | 1 << condition as u32) != 0
    }

    /// Whether the data is to stand still, so that replicas can catch up with it.
    #[inline]
    pub fn pauses_writes(self) -> bool {
        self.has_any([Condition::WritesPaused, Condition::FailingOver, Condition::Draining])
    }

    #[inline]
    pub fn is_loading(self) -> bool {
        self.has_any([Condition::Starting, Condition::Loading, Condition::LoadingAside])
    }

    /// Whether a replica is to stop reading from its primary for now.
    pub fn holds_stream(self) -> bool {
        use Condition::{AllPaused, AofFailed, JournalBacklog, SnapshotBacklog};
        self.pauses_writes()
            || self.has_any([AllPaused, AofFailed, JournalBacklog, SnapshotBacklog])
    }

    /// Keys are removed for their deadline only while clients could remove them too.
    #[inline]
    pub fn expiry(self) -> Expiry {
        let stay = self.is_loading() | self.pauses_writes() | self.has(Condition::Replica);
        if stay { Expiry::Hide } else { Expiry::Remove }
    }

    #[inline]
    pub fn allows_eviction(self) -> bool {
        !(self.is_loading() | self.pauses_writes() | self.has(Condition::IgnoringMaxmemory))
    }
}

#[derive(Default)]
#[repr(align(128))]
pub struct Conditions(AtomicU32);

impl Conditions {
    #[inline]
    pub fn active(&self) -> Active {
        Active(self.0.load(SeqCst))
    }
}

impl Server {
    /// Starts or ends a condition. It only reads if nothing changes.
    pub fn set_condition(&self, condition: Condition, holds: bool) {
        let bit = 1 << condition as u32;
        if self.conditions.active().has(condition) == holds {
        } else if holds {
            self.conditions.0.fetch_or(bit, SeqCst);
        } else {
            self.conditions.0.fetch_and(!bit, SeqCst);
            self.retry_held_requests();
            self.service.nudge();
        }
    }

    /// Wakes one thread to look for work.
    pub fn wake(&self, thread: ShardId) {
        self.mailboxes.notify(thread, Notice::Retry);
    }

    /// Wakes every thread to judge its held requests again.
    pub fn retry_held_requests(&self) {
        self.map.all().iter().for_each(|thread| self.wake(thread));
    }
}
