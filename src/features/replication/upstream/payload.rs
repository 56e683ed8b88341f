//! The RDB of a full sync, as a source that ends where the primary says it does.
//!
//! A damaged length inside it can therefore neither swallow the stream nor wait for more.

use std::io;

use shardis_shard::text::parse_integer;

use super::Feed;
use super::handshake::{read_line, unexpected};
use crate::io::input::{Input, Source};

const MARK_BYTES: usize = 40;

/// How the end of the RDB is told.
enum Extent {
    /// This many bytes are left.
    Sized(u64),
    /// These bytes follow it.
    Marked([u8; MARK_BYTES]),
}

impl Extent {
    fn parse(line: &[u8]) -> Option<Self> {
        match line.strip_prefix(b"$EOF:") {
            Some(mark) => mark.try_into().ok().map(Self::Marked),
            None => parse_integer(line.strip_prefix(b"$")?)?.try_into().ok().map(Self::Sized),
        }
    }
}

pub(super) struct Payload<'a, 'link> {
    link: &'a mut Input<Feed<'link>>,
    extent: Extent,
    /// Its whole length, if the primary has given it.
    pub total_bytes: Option<u64>,
}

impl<'a, 'link> Payload<'a, 'link> {
    /// Reads the line that announces it.
    pub async fn open(link: &'a mut Input<Feed<'link>>) -> io::Result<Self> {
        let line = read_line(link).await?;
        let extent = Extent::parse(&line).ok_or_else(|| unexpected("an RDB", &line))?;
        let total_bytes = if let Extent::Sized(len) = extent { Some(len) } else { None };
        Ok(Self { link, extent, total_bytes })
    }

    /// Where on the link its next byte is.
    pub fn link_offset(&self) -> u64 {
        self.link.offset()
    }
}

impl Source for Payload<'_, '_> {
    async fn read_into(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        loop {
            let bytes = self.link.bytes();
            let (len, mark_len) = match &mut self.extent {
                Extent::Sized(left) => {
                    let len = (*left).min(bytes.len() as u64);
                    *left -= len;
                    (len as usize, 0)
                }
                Extent::Marked(mark) => match memchr::memmem::find(bytes, mark) {
                    Some(len) => {
                        self.extent = Extent::Sized(0);
                        (len, MARK_BYTES)
                    }
                    // What is held back may be the start of the mark.
                    None => (bytes.len().saturating_sub(MARK_BYTES - 1), 0),
                },
            };
            buffer.extend_from_slice(&bytes[..len]);
            self.link.consume(len + mark_len);
            if len > 0 || matches!(self.extent, Extent::Sized(0)) {
                return Ok(len);
            }
            self.link.demand_more().await?;
        }
    }
}

impl Input<Payload<'_, '_>> {
    /// For when the RDB's last item has been consumed.
    pub(super) async fn expect_end(&mut self) -> io::Result<()> {
        if self.bytes().is_empty() && !self.fill().await? {
            return Ok(());
        }
        Err(io::Error::other("the RDB does not end where the primary said"))
    }
}
