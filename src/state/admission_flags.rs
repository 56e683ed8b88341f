//! States of the whole server that stop some commands from running.
//!
//! They are bits of one word, which is zero on a healthy primary, so admission pays one load for
//! a group of requests. A command is *refused* with an error, or *held*: left unexecuted in its
//! connection's input, and judged again whenever a flag is lowered.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use shardis_shard::command::{CommandError, Flag, Spec};
use shardis_shard::keyspace::Expiry;

use crate::base::lock::Mutex;
use crate::io::doorbells::Doorbells;
use crate::io::service::Service;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AdmissionFlag {
    /// The data is being loaded, and so little of it that clients simply wait.
    Starting,
    Loading,
    /// A primary's data is being loaded beside the old, which clients may still read.
    LoadingAside,
    /// A load from a primary has only just begun. What it would refuse waits, as it may soon end.
    LoadJustBegun,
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

impl AdmissionFlag {
    pub fn error(self, flags: &AdmissionFlags) -> CommandError {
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
                let cause = flags.aof_failure.lock();
                return format!("MISCONF Errors writing to the AOF file: {cause}").into();
            }
            _ => unreachable!("{self:?} only holds commands"),
        })
    }
}

/// What a command may do. For EXEC it is what any of the queued commands may.
#[derive(Clone, Copy, Default)]
pub struct Needs {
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

impl Needs {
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

/// The flags that were raised at one instant.
#[derive(Clone, Copy)]
pub struct RaisedFlags(u32);

/// The flags that were raised at some time, for other threads to read.
#[derive(Default)]
pub struct SavedFlags(AtomicU32);

impl SavedFlags {
    pub fn set(&self, flags: RaisedFlags) {
        self.0.store(flags.0, SeqCst);
    }

    /// Memory is judged once for a whole transaction, as in Redis.
    pub fn update_all_but_memory(&self, flags: RaisedFlags) {
        let memory = 1 << AdmissionFlag::OutOfMemory as u32;
        self.set(RaisedFlags(flags.0 & !memory | self.get().0 & memory));
    }

    pub fn get(&self) -> RaisedFlags {
        RaisedFlags(self.0.load(SeqCst))
    }
}

impl RaisedFlags {
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn has(self, flag: AdmissionFlag) -> bool {
        self.0 & 1 << flag as u32 != 0
    }

    pub fn with(self, flag: AdmissionFlag) -> Self {
        Self(self.0 | 1 << flag as u32)
    }

    /// The first flag that refuses such a command, in the order in which Redis checks.
    pub fn refusing(self, needs: Needs) -> Option<AdmissionFlag> {
        let refusals = [
            (AdmissionFlag::OutOfMemory, needs.needs_memory),
            (AdmissionFlag::AofFailed, needs.needs_disk),
            (AdmissionFlag::SaveFailed, needs.needs_disk),
            (AdmissionFlag::TooFewReplicas, needs.writes),
            (AdmissionFlag::ReadOnly, needs.writes),
            (AdmissionFlag::Stale, needs.needs_fresh_data),
        ];
        let by_load =
            || self.load_in_the_way(needs).filter(|_| !self.has(AdmissionFlag::LoadJustBegun));
        self.first_of(refusals).or_else(by_load)
    }

    fn load_in_the_way(self, needs: Needs) -> Option<AdmissionFlag> {
        self.first_of([
            (AdmissionFlag::Loading, needs.needs_loaded_data),
            (AdmissionFlag::LoadingAside, needs.needs_no_load),
        ])
    }

    fn first_of<const N: usize>(self, cases: [(AdmissionFlag, bool); N]) -> Option<AdmissionFlag> {
        cases.into_iter().find(|&(it, applies)| applies && self.has(it)).map(|(it, _)| it)
    }

    /// Whether such a command has to wait.
    pub fn holds(self, needs: Needs) -> bool {
        let holds = [
            (AdmissionFlag::Evicting, needs.may_need_memory),
            (AdmissionFlag::Starting, true),
            (AdmissionFlag::LoadJustBegun, self.load_in_the_way(needs).is_some()),
            (AdmissionFlag::Stopping, true),
            (AdmissionFlag::ChangingRole, needs.may_be_journalled),
            (AdmissionFlag::FailingOver, needs.may_be_journalled),
            (AdmissionFlag::Draining, needs.may_be_journalled),
            (AdmissionFlag::AllPaused, true),
            (AdmissionFlag::WritesPaused, needs.may_be_journalled),
            (AdmissionFlag::JournalBacklog, needs.may_be_journalled),
            (AdmissionFlag::JournalLagging, needs.may_be_journalled),
            (AdmissionFlag::SnapshotBacklog, needs.may_be_journalled),
        ];
        self.first_of(holds).is_some()
    }

    #[inline]
    fn has_any<const N: usize>(self, admission_flags: [AdmissionFlag; N]) -> bool {
        self.0 & admission_flags.iter().fold(0, |mask, &flag| mask | 1 << flag as u32) != 0
    }

    /// Whether the data is to stand still, so that replicas can catch up with it.
    #[inline]
    pub fn pauses_writes(self) -> bool {
        self.has_any([
            AdmissionFlag::WritesPaused,
            AdmissionFlag::FailingOver,
            AdmissionFlag::Draining,
        ])
    }

    #[inline]
    pub fn is_loading(self) -> bool {
        self.has_any([AdmissionFlag::Starting, AdmissionFlag::Loading, AdmissionFlag::LoadingAside])
    }

    /// Whether a replica is to stop reading from its primary for now.
    pub fn holds_stream(self) -> bool {
        use AdmissionFlag::{AllPaused, AofFailed, JournalBacklog, SnapshotBacklog};
        self.pauses_writes()
            || self.has_any([AllPaused, AofFailed, JournalBacklog, SnapshotBacklog])
    }

    /// Keys are removed for their deadline only while clients could remove them too.
    #[inline]
    pub fn expiry(self) -> Expiry {
        let stay = self.is_loading() | self.pauses_writes() | self.has(AdmissionFlag::Replica);
        if stay { Expiry::Hide } else { Expiry::Remove }
    }

    #[inline]
    pub fn allows_eviction(self) -> bool {
        !(self.is_loading() | self.pauses_writes() | self.has(AdmissionFlag::IgnoringMaxmemory))
    }
}

#[repr(align(128))]
pub struct AdmissionFlags {
    bits: AtomicU32,
    /// Why the append-only file last failed.
    aof_failure: Mutex<String>,
    doorbells: &'static Doorbells,
    service: &'static Service,
}

impl AdmissionFlags {
    pub fn new(doorbells: &'static Doorbells, service: &'static Service) -> Self {
        Self { bits: 0.into(), aof_failure: Mutex::default(), doorbells, service }
    }

    #[inline]
    pub fn raised(&self) -> RaisedFlags {
        RaisedFlags(self.bits.load(SeqCst))
    }

    /// Raises or lowers a flag. It only reads if nothing changes.
    pub fn set(&self, flag: AdmissionFlag, is_raised: bool) {
        let bit = 1 << flag as u32;
        if self.raised().has(flag) == is_raised {
        } else if is_raised {
            self.bits.fetch_or(bit, SeqCst);
        } else {
            self.bits.fetch_and(!bit, SeqCst);
            self.doorbells.retry_all();
            self.service.wake();
        }
    }

    /// Sets [`AdmissionFlag::AofFailed`], whose error gives the cause.
    pub fn set_aof_failure(&self, cause: Option<&str>) {
        let is_new = cause.is_some() && !self.raised().has(AdmissionFlag::AofFailed);
        cause.inspect(|&cause| *self.aof_failure.lock() = cause.into());
        self.set(AdmissionFlag::AofFailed, cause.is_some());
        if is_new {
            // Readers' replies no longer wait for the disk.
            self.doorbells.retry_all();
        }
    }
}
