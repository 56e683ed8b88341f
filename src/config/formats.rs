//! How each kind of setting is spelled. The complaints are Redis's, which tools match on.

use std::ffi::OsStr;
use std::fmt::{self, Display};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use shardis_shard::command::Arg;

use super::event_filter::EventFilter;

pub const INT_MAX: i64 = i32::MAX as i64;
pub const ANY_COUNT: Integer = Integer(0..=i64::MAX);
pub const ANY_SIZE: Bytes = Bytes(0..=i64::MAX);
pub const AT_LEAST_1_MB: Bytes = Bytes(1 << 20..=i64::MAX);

/// A setting's lines in a config file: for each, the words after the name, unquoted.
pub type Lines = Vec<Vec<Vec<u8>>>;

pub fn words_of(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

pub trait Format<T> {
    fn parse(&self, word: &[u8]) -> Result<T, String>;

    fn render(&self, value: &T) -> Vec<u8>;

    fn update(&self, value: &mut T, words: &[&[u8]]) -> Result<(), String> {
        self.parse_words(words).map(|new| *value = new)
    }

    /// A file names the setting again. Most settings keep only their last line.
    fn repeat(&self, value: &mut T, words: &[&[u8]]) -> Result<(), String> {
        self.update(value, words)
    }

    /// What CONFIG REWRITE writes.
    fn lines(&self, value: &T) -> Lines {
        vec![vec![self.render(value)]]
    }

    fn parse_words(&self, words: &[&[u8]]) -> Result<T, String> {
        match words {
            [word] => self.parse(word),
            _ => Err("wrong number of arguments".into()),
        }
    }
}

fn within<T: TryFrom<i128>>(number: i128, range: &RangeInclusive<i64>) -> Result<T, String> {
    let in_range = i64::try_from(number).is_ok_and(|number| range.contains(&number));
    let complaint =
        || format!("argument must be between {} and {} inclusive", range.start(), range.end());
    T::try_from(number).ok().filter(|_| in_range).ok_or_else(complaint)
}

pub struct Integer(pub RangeInclusive<i64>);

impl<T: TryFrom<i128> + Display> Format<T> for Integer {
    fn parse(&self, word: &[u8]) -> Result<T, String> {
        let number = word.integer().map_err(|_| "argument couldn't be parsed into an integer")?;
        within(number.into(), &self.0)
    }

    fn render(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

/// A size, which may have a unit: `1k` is 1000 and `1kb` is 1024.
pub struct Bytes(pub RangeInclusive<i64>);

impl Format<usize> for Bytes {
    fn parse(&self, word: &[u8]) -> Result<usize, String> {
        const UNITS: &[(&str, i128)] = &[
            ("", 1),
            ("b", 1),
            ("k", 1000),
            ("kb", 1 << 10),
            ("m", 1_000_000),
            ("mb", 1 << 20),
            ("g", 1_000_000_000),
            ("gb", 1 << 30),
        ];
        let (digits, unit) =
            word.split_at(word.iter().take_while(|byte| byte.is_ascii_digit()).count());
        let count = String::from_utf8_lossy(digits).parse::<u64>().ok();
        let (count, unit) =
            count.zip(unit.one_of(UNITS)).ok_or("argument must be a memory value")?;
        within(i128::from(count) * unit, &self.0)
    }

    fn render(&self, value: &usize) -> Vec<u8> {
        value.to_string().into()
    }
}

/// A file's mode bits.
pub struct Octal;

impl Format<u32> for Octal {
    fn parse(&self, word: &[u8]) -> Result<u32, String> {
        let mode = u32::from_str_radix(&String::from_utf8_lossy(word), 8).ok();
        mode.filter(|&mode| mode <= 0o777)
            .ok_or("argument must be an octal number between 0 and 777".into())
    }

    fn render(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }
}

pub struct Choice<T: 'static>(pub &'static [(&'static str, T)]);

pub const YES_NO: Choice<bool> = Choice(&[("yes", true), ("no", false)]);

impl<T: Copy + PartialEq> Format<T> for Choice<T> {
    fn parse(&self, word: &[u8]) -> Result<T, String> {
        word.one_of(self.0).ok_or_else(|| {
            match &self.0.iter().map(|choice| choice.0).collect::<Vec<_>>()[..] {
                ["yes", "no"] => "argument must be 'yes' or 'no'".into(),
                names => format!("argument(s) must be one of the following: {}", names.join(", ")),
            }
        })
    }

    fn render(&self, value: &T) -> Vec<u8> {
        self.0.iter().find(|choice| choice.1 == *value).map_or("", |choice| choice.0).into()
    }
}

/// Who may use a dangerous feature.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Permission {
    Nobody,
    Everyone,
    LocalClients,
}

impl Permission {
    pub fn allows(self, is_local: bool) -> bool {
        self == Self::Everyone || (self == Self::LocalClients && is_local)
    }
}

pub const PERMISSION: Choice<Permission> = Choice(&[
    ("no", Permission::Nobody),
    ("yes", Permission::Everyone),
    ("local", Permission::LocalClients),
]);

/// Which keys a script may use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyScope {
    Any,
    /// If all its declared keys have hash tags, only keys with those tags.
    Tag,
}

pub const KEY_SCOPE: Choice<KeyScope> = Choice(&[("any", KeyScope::Any), ("tag", KeyScope::Tag)]);

pub struct EventLetters;

impl Format<EventFilter> for EventLetters {
    fn parse(&self, word: &[u8]) -> Result<EventFilter, String> {
        EventFilter::parse(word)
            .ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into())
    }

    fn render(&self, value: &EventFilter) -> Vec<u8> {
        value.letters()
    }
}

/// Any bytes.
pub struct Word;

impl Format<Vec<u8>> for Word {
    fn parse(&self, word: &[u8]) -> Result<Vec<u8>, String> {
        Ok(word.into())
    }

    fn render(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }
}

impl Format<PathBuf> for Word {
    fn parse(&self, word: &[u8]) -> Result<PathBuf, String> {
        Ok(OsStr::from_bytes(word).into())
    }

    fn render(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_bytes().into()
    }
}

/// An address to listen on. With a leading `-`, the host may lack it.
#[derive(Clone, PartialEq, Eq)]
pub struct BindAddress {
    host: String,
    pub optional: bool,
}

impl BindAddress {
    pub fn everywhere() -> Vec<Self> {
        vec![
            Self { host: "*".into(), optional: false },
            Self { host: "::*".into(), optional: true },
        ]
    }

    pub fn resolve(&self) -> std::io::Result<IpAddr> {
        match self.host.as_str() {
            "*" => Ok(Ipv4Addr::UNSPECIFIED.into()),
            "::*" => Ok(Ipv6Addr::UNSPECIFIED.into()),
            host => {
                // A name with both kinds of address means its IPv4 one, as in Redis.
                let addresses = (host, 0).to_socket_addrs()?.map(|address| address.ip());
                addresses
                    .min_by_key(IpAddr::is_ipv6)
                    .ok_or(std::io::ErrorKind::AddrNotAvailable.into())
            }
        }
    }
}

impl Display for BindAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}{}", if self.optional { "-" } else { "" }, self.host)
    }
}

pub struct Addresses;

impl Format<Vec<BindAddress>> for Addresses {
    fn parse(&self, word: &[u8]) -> Result<Vec<BindAddress>, String> {
        let text = str::from_utf8(word).map_err(|_| "an address must be text")?;
        let address = |text: &str| BindAddress {
            host: text.trim_start_matches('-').into(),
            optional: text.starts_with('-'),
        };
        Ok(text.split_whitespace().map(address).collect())
    }

    fn parse_words(&self, words: &[&[u8]]) -> Result<Vec<BindAddress>, String> {
        if words.is_empty() {
            Err("wrong number of arguments".into())
        } else {
            self.parse(&words.join(&b' '))
        }
    }

    fn render(&self, value: &Vec<BindAddress>) -> Vec<u8> {
        value.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ").into()
    }

    fn lines(&self, value: &Vec<BindAddress>) -> Lines {
        let words: Vec<_> = value.iter().map(|address| address.to_string().into()).collect();
        vec![if words.is_empty() { vec![Vec::new()] } else { words }]
    }
}

/// An address or a name, which is safe to show between spaces and commas.
pub struct Host;

impl Format<String> for Host {
    fn parse(&self, word: &[u8]) -> Result<String, String> {
        let is_host =
            word.iter().all(|byte| byte.is_ascii_alphanumeric() || b".:-_".contains(byte));
        is_host
            .then(|| String::from_utf8_lossy(word).into())
            .ok_or("argument must be an IP address or a host name".into())
    }

    fn render(&self, value: &String) -> Vec<u8> {
        value.as_bytes().into()
    }
}
