//! Commands as a client sends them.

use std::fmt;

/// Builds a [`Request`] from strings, bytes and numbers: `request!["SET", key, 1]`.
macro_rules! request {
    ($($arg:expr),* $(,)?) => {
        $crate::support::Request(vec![$($crate::support::Arg::to_arg(&$arg)),*])
    };
}

/// Something that can be one argument of a command.
pub trait Arg {
    fn to_arg(&self) -> Vec<u8>;
}

macro_rules! displayed_args {
    ($($kind:ty),*) => {$(
        impl Arg for $kind {
            fn to_arg(&self) -> Vec<u8> {
                self.to_string().into_bytes()
            }
        }
    )*};
}
displayed_args!(str, String, u8, u16, i32, u32, i64, u64, usize, f64);

impl Arg for [u8] {
    fn to_arg(&self) -> Vec<u8> {
        self.to_vec()
    }
}

impl<const N: usize> Arg for [u8; N] {
    fn to_arg(&self) -> Vec<u8> {
        self.to_vec()
    }
}

impl Arg for Vec<u8> {
    fn to_arg(&self) -> Vec<u8> {
        self.clone()
    }
}

impl<T: Arg + ?Sized> Arg for &T {
    fn to_arg(&self) -> Vec<u8> {
        (**self).to_arg()
    }
}

/// A command's name and arguments. A string converts to one by splitting at white space.
#[derive(Clone, PartialEq, Eq)]
pub struct Request(pub Vec<Vec<u8>>);

impl Request {
    pub fn push(&mut self, arg: impl Arg) {
        self.0.push(arg.to_arg());
    }

    /// This request with `args` appended.
    pub fn with(mut self, args: impl IntoIterator<Item: Arg>) -> Self {
        self.0.extend(args.into_iter().map(|arg| arg.to_arg()));
        self
    }

    /// The command's name in upper case.
    pub fn name(&self) -> String {
        String::from_utf8_lossy(&self.0[0]).to_ascii_uppercase()
    }

    /// Where `word` first appears among the arguments, in any letter case.
    pub fn position(&self, word: &str) -> Option<usize> {
        (1..self.0.len()).find(|&index| self.0[index].eq_ignore_ascii_case(word.as_bytes()))
    }

    pub fn has(&self, word: &str) -> bool {
        self.position(word).is_some()
    }

    /// The argument at `index`, if it is there and is an integer.
    pub fn integer(&self, index: usize) -> Option<i64> {
        str::from_utf8(self.0.get(index)?).ok()?.parse().ok()
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = format!("*{}\r\n", self.0.len()).into_bytes();
        for arg in &self.0 {
            bytes.extend_from_slice(format!("${}\r\n", arg.len()).as_bytes());
            bytes.extend_from_slice(arg);
            bytes.extend_from_slice(b"\r\n");
        }
        bytes
    }
}

impl From<&str> for Request {
    fn from(line: &str) -> Self {
        Self(Vec::new()).with(line.split_whitespace())
    }
}

impl From<String> for Request {
    fn from(line: String) -> Self {
        line.as_str().into()
    }
}

impl From<&Request> for Request {
    fn from(request: &Request) -> Self {
        request.clone()
    }
}

/// In a form that redis-cli accepts, unless an argument is so long that it is cut.
impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let is_plain = |arg: &[u8]| {
            (1..SHOWN_BYTES_MAX).contains(&arg.len())
                && arg.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'".contains(byte))
        };
        let show = |arg: &Vec<u8>| {
            if is_plain(arg) { String::from_utf8_lossy(arg).into_owned() } else { quoted(arg) }
        };
        f.write_str(&self.0.iter().map(show).collect::<Vec<_>>().join(" "))
    }
}

const SHOWN_BYTES_MAX: usize = 300;

pub(super) fn quoted(bytes: &[u8]) -> String {
    match bytes.split_at_checked(SHOWN_BYTES_MAX) {
        Some((start, _)) => format!("\"{}\"... ({} bytes)", start.escape_ascii(), bytes.len()),
        None => format!("\"{}\"", bytes.escape_ascii()),
    }
}
