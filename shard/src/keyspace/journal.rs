//! What a command's writes are journalled as, for the append-only file and for replicas.
//!
//! Replaying the journal at any later time must give the same data. A command that changed
//! something is journalled as it was sent, unless its handler gives a form that does not depend on
//! the clock or on chance. Keys and fields that go by themselves are journalled by the write path.

use super::{Db, DbIndex};
use crate::command::{Protocol, Reply};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Form {
    #[default]
    Unchanged,
    AsSent,
    Given,
}

/// The journal's share of the command now running.
#[derive(Default)]
pub(super) struct Journal {
    pub form: Form,
    bytes: Vec<u8>,
    commands: Vec<Recorded>,
}

struct Recorded {
    db: DbIndex,
    /// It removes keys or fields that went by themselves.
    is_unasked: bool,
    /// Where it ends in the journal's bytes.
    end: usize,
}

impl Journal {
    #[inline]
    pub fn is_empty(&self) -> bool {
        (self.form == Form::Unchanged) & self.commands.is_empty()
    }

    #[inline]
    pub fn note_change(&mut self) {
        if self.form == Form::Unchanged {
            self.form = Form::AsSent;
        }
    }

    /// For a removal that no command asked for.
    pub fn push(&mut self, db: DbIndex, args: impl IntoIterator<Item: AsRef<[u8]>>) {
        self.record(db, true, args);
    }

    fn record(
        &mut self,
        db: DbIndex,
        is_unasked: bool,
        args: impl IntoIterator<Item: AsRef<[u8]>>,
    ) {
        let mut encoded = Reply::new(&mut self.bytes, Protocol::Resp2, usize::MAX);
        encoded.counted(Reply::array, |encoded| {
            args.into_iter().map(|arg| encoded.bulk(arg.as_ref())).count()
        });
        self.commands.push(Recorded { db, is_unasked, end: self.bytes.len() });
    }
}

impl Db<'_> {
    /// Whether it is worth working out a journalled form.
    #[inline]
    pub fn is_journalling(&self) -> bool {
        self.shards[0].is_journalling
    }

    /// Journals `args` in place of the command now running. Each further call adds a command.
    #[inline]
    pub fn journal_as(&mut self, args: impl IntoIterator<Item: AsRef<[u8]>>) {
        self.journal_nothing();
        self.journal_also(args);
    }

    /// Journals `args` ahead of the command now running.
    #[inline]
    pub fn journal_also(&mut self, args: impl IntoIterator<Item: AsRef<[u8]>>) {
        if self.is_journalling() {
            self.effects.journal.record(self.index(), false, args);
        }
    }

    /// Leaves the command now running out of the journal, whatever it changes.
    #[inline]
    pub fn journal_nothing(&mut self) {
        if self.is_journalling() {
            self.effects.journal.form = Form::Given;
        }
    }

    /// Journals the command now running as it was sent, though it changes no key.
    #[inline]
    pub fn journal_as_sent(&mut self) {
        if self.is_journalling() {
            self.effects.journal.form = Form::AsSent;
        }
    }

    /// Journals and counts a change to something other than keys, such as the functions.
    pub fn changed_outside_keys(&mut self) {
        self.shards[0].changes += 1;
        self.journal_as_sent();
    }

    /// Hands over the commands journalled since the last call, each encoded as a request. Returns
    /// whether the command that has just run is to follow them as it was sent.
    #[inline]
    pub fn take_journal(&mut self, mut take: impl FnMut(DbIndex, &[u8])) -> bool {
        self.sort_out_journal(|db, _, command| take(db, command))
    }

    /// The same, and tells of each whether it removes keys or fields that went by themselves.
    #[inline]
    pub fn sort_out_journal(&mut self, mut take: impl FnMut(DbIndex, bool, &[u8])) -> bool {
        let Journal { form, bytes, commands } = &mut self.effects.journal;
        let mut start = 0;
        for &Recorded { db, is_unasked, end } in commands.iter() {
            take(db, is_unasked, &bytes[std::mem::replace(&mut start, end)..end]);
        }
        bytes.clear();
        commands.clear();
        std::mem::take(form) == Form::AsSent
    }
}
