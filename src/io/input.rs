//! Bytes from a file or a link, buffered until a whole item of them has come.

use std::fs::File;
use std::io::{self, Read};

use crate::io::service::blocking;

const FILE_READ_BYTES: u64 = 1 << 20;
/// A buffer that one huge item has grown past this is given back.
const KEPT_BYTES_MAX: usize = 4 << 20;

pub trait Source {
    /// Appends what comes next, and returns its length: zero at the end.
    async fn read_into(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize>;
}

pub struct Input<S> {
    pub source: S,
    buffer: Vec<u8>,
    /// Where the unconsumed bytes start in `buffer`.
    start: usize,
    consumed: u64,
}

impl<S: Source> Input<S> {
    pub fn new(source: S) -> Self {
        Self::starting_with(Vec::new(), source)
    }

    pub fn starting_with(buffer: Vec<u8>, source: S) -> Self {
        Self { source, buffer, start: 0, consumed: 0 }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    pub fn consume(&mut self, len: usize) {
        self.start += len;
        self.consumed += len as u64;
    }

    /// The offset of [`Input::bytes`] in the source.
    pub fn offset(&self) -> u64 {
        self.consumed
    }

    /// Reads more. Returns false at the end of the source.
    pub async fn fill(&mut self) -> io::Result<bool> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        self.buffer.shrink_to(KEPT_BYTES_MAX.max(2 * self.buffer.len()));
        Ok(self.source.read_into(&mut self.buffer).await? > 0)
    }

    /// Reads more, where the end of the source would be too early.
    pub async fn demand_more(&mut self) -> io::Result<()> {
        let ended = || io::Error::new(io::ErrorKind::UnexpectedEof, "it ends too early");
        self.fill().await?.then_some(()).ok_or_else(ended)
    }
}

pub struct FileSource {
    file: Option<File>,
    /// The reader is not on the service executor, and may block.
    may_block: bool,
}

impl FileSource {
    pub fn new(file: File, may_block: bool) -> Self {
        Self { file: Some(file), may_block }
    }
}

impl Source for FileSource {
    async fn read_into(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        let (file, mut bytes) =
            (self.file.take().expect("one read at a time"), std::mem::take(buffer));
        let read = move || {
            bytes.reserve(FILE_READ_BYTES as usize);
            let result = (&file).take(FILE_READ_BYTES).read_to_end(&mut bytes);
            (Some(file), bytes, result)
        };
        let result;
        (self.file, *buffer, result) = if self.may_block { read() } else { blocking(read).await };
        result
    }
}
