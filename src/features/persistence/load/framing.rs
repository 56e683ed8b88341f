//! Cuts an RDB stream into items, and finds all that is wrong with it short of decoding its values.

use std::ops::ControlFlow;

use shardis_shard::DbIndex;
use shardis_shard::rdb::{Checksum, Dialect, Framer, Item};

use crate::config::Config;
use crate::io::input::{Input, Source};

/// Why [`Framing::frame`] stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    /// Its visitor has had enough for now.
    Paused,
    NeedsInput,
    End,
}

pub struct Framing {
    framer: Framer,
    checksum: Option<Checksum>,
    databases: usize,
    db: DbIndex,
}

impl Framing {
    pub fn new(config: &Config) -> Self {
        Self {
            framer: Framer::new(),
            checksum: config.persistence.has_checksum.then(Checksum::new),
            databases: config.databases,
            db: DbIndex::default(),
        }
    }

    pub fn dialect(&self) -> Dialect {
        self.framer.dialect()
    }

    /// Visits the whole items that `input` starts with, each with its bytes and its database.
    /// Returns their length, which the caller is to consume.
    pub fn frame(
        &mut self,
        input: &Input<impl Source>,
        mut visit: impl FnMut(Item, &[u8], DbIndex) -> ControlFlow<()>,
    ) -> Result<(usize, Stop), String> {
        let (bytes, mut framed) = (input.bytes(), 0);
        let at = |framed: usize| input.offset() + framed as u64;
        let mut stated_checksum = None;
        let stop = loop {
            let next = self.framer.next(&bytes[framed..]);
            let Some((item, len)) =
                next.map_err(|damage| format!("{damage}, at byte {}", at(framed)))?
            else {
                break Stop::NeedsInput;
            };
            framed += len;
            match item {
                Item::SelectDb(number) => self.select(number)?,
                Item::End { checksum } => {
                    stated_checksum = checksum;
                    break Stop::End;
                }
                item => {
                    if visit(item, &bytes[framed - len..framed], self.db).is_break() {
                        break Stop::Paused;
                    }
                }
            }
        };
        if let Some(checksum) = &mut self.checksum {
            checksum.update(&bytes[..framed - stated_checksum.map_or(0, |it| size_of_val(&it))]);
            if stated_checksum.is_some_and(|stated| stated != checksum.value()) {
                return Err("the checksum is wrong".into());
            }
        }
        Ok((framed, stop))
    }

    fn select(&mut self, number: u64) -> Result<(), String> {
        let databases = self.databases;
        let db = number.try_into().ok().and_then(|number| DbIndex::new(number, databases));
        self.db =
            db.ok_or(format!("it has a database {number}, and `databases` is {databases}"))?;
        Ok(())
    }
}
