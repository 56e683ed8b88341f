//! The part of a file that has been read but not yet checked.

use std::io::{self, Read};

const READ_BYTES_MIN: usize = 256 << 10;

pub struct Window {
    file: Box<dyn Read>,
    buffer: Vec<u8>,
    /// Where the unchecked bytes start in `buffer`.
    start: usize,
    bytes_read: u64,
}

impl Window {
    pub fn new(file: impl Read + 'static) -> io::Result<Self> {
        let mut window = Self { file: Box::new(file), buffer: Vec::new(), start: 0, bytes_read: 0 };
        window.grow()?;
        Ok(window)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    /// Of [`Window::bytes`] in the file.
    pub fn offset(&self) -> u64 {
        self.bytes_read - self.bytes().len() as u64
    }

    pub fn bytes_read(&self) -> u64 {
        self.bytes_read
    }

    pub fn advance(&mut self, len: usize) {
        self.start += len;
    }

    /// Reads more, and returns false at the end of the file. It grows by half, so that parsing a
    /// long item again after each call takes linear time in all.
    pub fn grow(&mut self) -> io::Result<bool> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        let wanted = READ_BYTES_MIN.max(self.buffer.len() / 2);
        self.buffer.try_reserve_exact(wanted)?;
        let len = self.file.by_ref().take(wanted as u64).read_to_end(&mut self.buffer)?;
        self.bytes_read += len as u64;
        Ok(len > 0)
    }

    pub fn is_at_end(&mut self) -> io::Result<bool> {
        Ok(self.bytes().is_empty() && !self.grow()?)
    }
}
