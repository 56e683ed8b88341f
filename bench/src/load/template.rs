//! Commands rendered to RESP once, with placeholders for the numbers that change.
//!
//! Every placeholder has a fixed width, so making a request is one copy and a few digits. A long
//! value is not even copied: the kernel takes it from the one place where it is kept.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};

use super::draws::Draws;
use super::outbox::Outbox;

/// Keys are this, a 1 and a zero-padded number. Thanks to the 1, tools that cannot pad numbers
/// can name the same keys.
pub const KEY_PREFIX: &str = "key:";
const MEMBER_PREFIX: &str = "member:";
const MEMBER_BYTES: usize = 16;
const LONG_VALUE_BYTES_MIN: usize = 16 * 1024;
const SCORES: Range<u64> = 100_000_000..1_000_000_000;

/// How many keys and members there are, and how long keys and values are.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    pub keys: u64,
    pub members: u64,
    pub key_bytes: usize,
    pub value_bytes: usize,
}

impl Shape {
    pub const DEFAULT: Self =
        Self { keys: 1_000_000, members: 1000, key_bytes: 16, value_bytes: 32 };

    /// What `<value>` becomes.
    pub fn value(self) -> Vec<u8> {
        (b'a'..=b'z').cycle().take(self.value_bytes).collect()
    }
}

#[derive(Clone, Copy)]
enum Number {
    Key,
    SameKey,
    Member,
    Score,
    Rank,
    AfterRank(u64),
}

struct Placeholder {
    number: Number,
    digits: Range<usize>,
}

/// Bytes with placeholders: an argument, or a whole request.
#[derive(Default)]
struct BytesTemplate {
    bytes: Vec<u8>,
    placeholders: Vec<Placeholder>,
    /// The offsets in `bytes` at which a long value is left out.
    values_at: Vec<usize>,
}

impl BytesTemplate {
    fn argument(word: &str, shape: Shape) -> Result<Self> {
        let mut encoded = Self::default();
        let mut rest = word;
        while let Some((literal, name, after)) = next_placeholder(rest) {
            encoded.bytes.extend_from_slice(literal.as_bytes());
            encoded.push_placeholder(name, shape)?;
            rest = after;
        }
        encoded.bytes.extend_from_slice(rest.as_bytes());
        Ok(encoded)
    }

    fn push_placeholder(&mut self, name: &str, shape: Shape) -> Result<()> {
        let key = (format!("{KEY_PREFIX}1"), shape.key_bytes, shape.keys);
        let bare = |limit| (String::new(), digits_below(limit), limit);
        let (number, (prefix, width, limit)) = match name {
            "key" => (Number::Key, key),
            "same-key" => (Number::SameKey, key),
            "member" => (Number::Member, (MEMBER_PREFIX.to_owned(), MEMBER_BYTES, shape.members)),
            "score" => (Number::Score, bare(SCORES.end)),
            "rank" => (Number::Rank, bare(shape.members)),
            "value" => {
                if shape.value_bytes < LONG_VALUE_BYTES_MIN {
                    self.bytes.extend(shape.value());
                } else {
                    self.values_at.push(self.bytes.len());
                }
                return Ok(());
            }
            _ => match name.strip_prefix("rank+").and_then(|offset| offset.parse().ok()) {
                Some(offset) => (Number::AfterRank(offset), bare(shape.members)),
                None => bail!("unknown placeholder <{name}>"),
            },
        };
        let digits = digits_below(limit);
        ensure!(digits <= width, "{limit} values of <{name}> do not fit in {width} bytes");
        let end = self.bytes.len() + width;
        self.bytes.extend(prefix.bytes().take(width - digits));
        self.bytes.resize(end, b'0');
        self.placeholders.push(Placeholder { number, digits: end - digits..end });
        Ok(())
    }

    fn push_bulk(&mut self, argument: Self, shape: Shape) {
        let length = argument.bytes.len() + argument.values_at.len() * shape.value_bytes;
        self.bytes.extend(format!("${length}\r\n").bytes());
        let shift = self.bytes.len();
        self.values_at.extend(argument.values_at.iter().map(|offset| offset + shift));
        self.placeholders.extend(argument.placeholders.into_iter().map(
            |Placeholder { number, digits }| Placeholder {
                number,
                digits: digits.start + shift..digits.end + shift,
            },
        ));
        self.bytes.extend(argument.bytes);
        self.bytes.extend(b"\r\n");
    }
}

/// Splits around the first `<name>`. Other angle brackets, as in a script, are plain text.
fn next_placeholder(text: &str) -> Option<(&str, &str, &str)> {
    text.match_indices('<').find_map(|(start, _)| {
        let (name, after) = text[start + 1..].split_once('>')?;
        let fits = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '+';
        (!name.is_empty() && name.chars().all(fits)).then_some((&text[..start], name, after))
    })
}

fn digits_below(limit: u64) -> usize {
    (limit - 1).checked_ilog10().unwrap_or(0) as usize + 1
}

/// Splits at spaces into words, and at a lone `;` into commands. Quotes keep a word whole.
fn split_commands(text: &str) -> Result<Vec<Vec<&str>>> {
    let (mut commands, mut words) = (Vec::new(), Vec::new());
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        let quoted = first == '"' || first == '\'';
        let (word, after) = if quoted {
            rest[1..].split_once(first).context("a quote is not closed")?
        } else {
            rest.split_once(char::is_whitespace).unwrap_or((rest, ""))
        };
        if word == ";" && !quoted {
            commands.push(std::mem::take(&mut words));
        } else {
            words.push(word);
        }
        rest = after.trim_start();
    }
    commands.push(words);
    ensure!(commands.iter().all(|words| !words.is_empty()), "a command is empty");
    Ok(commands)
}

struct Template {
    encoded: BytesTemplate,
    commands: u64,
    /// Servers refuse integers with leading zeros, so these all have the same number of digits.
    ranks: Range<u64>,
}

impl Template {
    fn compile(text: &str, shape: Shape) -> Result<Self> {
        let commands = split_commands(text)?;
        let mut encoded = BytesTemplate::default();
        for words in &commands {
            encoded.bytes.extend(format!("*{}\r\n", words.len()).bytes());
            for word in words {
                encoded.push_bulk(BytesTemplate::argument(word, shape)?, shape);
            }
        }
        let first_rank = match digits_below(shape.members) {
            1 => 0,
            digits => 10u64.pow(digits as u32 - 1),
        };
        let mut ranks = first_rank..shape.members;
        let (mut has_key, mut has_rank) = (false, false);
        for placeholder in &encoded.placeholders {
            match placeholder.number {
                Number::Key => has_key = true,
                Number::Rank => has_rank = true,
                Number::SameKey => ensure!(has_key, "<same-key> needs a <key> before it"),
                Number::AfterRank(offset) => {
                    ensure!(has_rank, "<rank+{offset}> needs a <rank> before it");
                    ranks.end = ranks.end.min(shape.members.saturating_sub(offset));
                    ensure!(!ranks.is_empty(), "too few members for <rank+{offset}>");
                }
                Number::Member | Number::Score => {}
            }
        }
        Ok(Self { encoded, commands: commands.len() as u64, ranks })
    }

    fn render(&self, draws: &mut Draws, out: &mut Outbox) {
        let request = out.append(&self.encoded.bytes, &self.encoded.values_at);
        let (mut key, mut rank) = (0, 0);
        for placeholder in &self.encoded.placeholders {
            let mut number = match placeholder.number {
                Number::Key => {
                    key = draws.key();
                    key
                }
                Number::SameKey => key,
                Number::Member => draws.member(),
                Number::Score => draws.rng.u64(SCORES),
                Number::Rank => {
                    rank = draws.rng.u64(self.ranks.clone());
                    rank
                }
                Number::AfterRank(offset) => rank + offset,
            };
            for digit in request[placeholder.digits.clone()].iter_mut().rev() {
                *digit = b'0' + (number % 10) as u8;
                number /= 10;
            }
        }
    }
}

/// Templates, each with the sum of the weights up to and including its own.
pub struct Mix {
    templates: Vec<(u64, Template)>,
    total_weight: u64,
}

impl Mix {
    pub fn compile(weighted: &[(u32, String)], shape: Shape) -> Result<Self> {
        let mut mix = Self { templates: Vec::new(), total_weight: 0 };
        for (weight, text) in weighted {
            let template =
                Template::compile(text, shape).with_context(|| format!("in {text:?}"))?;
            mix.total_weight += u64::from(*weight);
            mix.templates.push((mix.total_weight, template));
        }
        ensure!(mix.total_weight > 0, "no command has any weight");
        Ok(mix)
    }

    /// Appends one template, chosen by weight, and returns how many commands it holds.
    pub fn render(&self, draws: &mut Draws, out: &mut Outbox) -> u64 {
        let point = draws.rng.u64(..self.total_weight);
        let (_, template) = &self.templates[self.templates.partition_point(|t| t.0 <= point)];
        template.render(draws, out);
        template.commands
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::load::{Distribution, owned_mix};

    const SHAPE: Shape = Shape { keys: 100, members: 120, key_bytes: 10, value_bytes: 3 };

    /// The command count and the text, with spaces for line ends, of `times` renderings.
    fn rendered(mix: &[(u32, &str)], times: usize) -> (u64, String) {
        let mix = Mix::compile(&owned_mix(mix), SHAPE).unwrap();
        let mut draws = Draws::new(Distribution::Sequential, SHAPE, 1, 0, 1);
        let mut out = Outbox::default();
        let commands = (0..times).map(|_| mix.render(&mut draws, &mut out)).sum();
        let bytes = out.pieces(&[], 0).flatten().copied().collect();
        (commands, String::from_utf8(bytes).unwrap().replace("\r\n", " "))
    }

    #[test]
    fn placeholders_are_filled_in_place() {
        let (commands, text) =
            rendered(&[(1, "MSET <key> <value> {a}<key> <member> ; GET <same-key>")], 1);
        let expected = "*5 $4 MSET $10 key:100000 $3 abc $13 {a}key:100001 $16 member:000000000 \
                        *2 $3 GET $10 key:100001 ";
        assert_eq!((commands, text.as_str()), (2, expected));
    }

    #[test]
    fn quotes_keep_a_script_whole() {
        let (_, text) = rendered(&[(1, "EVAL 'return 1 < 2 ; x > 1' \";\" ''")], 1);
        assert_eq!(text, "*4 $4 EVAL $20 return 1 < 2 ; x > 1 $1 ; $0  ");
    }

    #[test]
    fn ranks_stay_in_range_without_leading_zeros() {
        let (_, text) = rendered(&[(1, "<rank> <rank+9>")], 200);
        let ranks: Vec<u64> = text.split(' ').filter_map(|word| word.parse().ok()).collect();
        assert_eq!(ranks.len(), 400);
        assert!(ranks.chunks(2).all(|r| r[0] >= 100 && r[1] == r[0] + 9 && r[1] < 120));
    }

    #[test]
    fn weights_decide_the_shares() {
        let (_, text) = rendered(&[(1, "A"), (0, "B"), (3, "C")], 4000);
        assert!((900..1100).contains(&text.matches('A').count()));
        assert!(!text.contains('B'));
    }

    #[test]
    fn broken_templates_are_refused() {
        for text in ["", "A ; ; B", "A 'b", "A <kye>", "A <same-key>", "A <rank> <rank+20>"] {
            assert!(Template::compile(text, SHAPE).is_err(), "{text:?}");
        }
        assert!(Template::compile("GET <key>", Shape { key_bytes: 1, ..SHAPE }).is_err());
    }
}
