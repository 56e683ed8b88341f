//! Writing the RESP commands that would make a key again.

use super::Sink;

pub struct CommandWriter<'a, 'b> {
    pub key: &'a [u8],
    pub sink: &'a mut Sink<'b>,
}

impl CommandWriter<'_, '_> {
    fn line(&mut self, kind: u8, count: usize) {
        self.sink.piece(|out| {
            out.push(kind);
            out.extend_from_slice(itoa::Buffer::new().format(count).as_bytes());
            out.extend_from_slice(b"\r\n");
        });
    }

    pub fn argument(&mut self, bytes: &[u8]) {
        self.line(b'$', bytes.len());
        self.sink.verbatim(bytes);
        self.sink.fixed(*b"\r\n");
    }

    /// A command's first `words`, which `more` arguments are to follow.
    pub fn start(&mut self, words: &[&[u8]], more: usize) {
        self.line(b'*', words.len() + more);
        words.iter().for_each(|word| self.argument(word));
    }

    pub fn command(&mut self, words: &[&[u8]]) {
        self.start(words, 0);
    }

    /// Starts a command on the key, unless it would have nothing to add.
    pub fn start_adding(&mut self, name: &[u8], more: usize) {
        if more > 0 {
            self.start(&[name, self.key], more);
        }
    }
}
