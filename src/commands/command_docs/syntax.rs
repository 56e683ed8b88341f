//! Reads a command's `syntax` string as a tree of arguments.
//!
//! | Written | Means |
//! |---|---|
//! | `name`, `KEYWORD` | A value; a word or sign given as it is |
//! | `[a b]`, `<a b>` | An optional group; a required one |
//! | `[a \| b]`, `<a \| b>` | One of several |
//! | `a b [a b ...]`, `<a \| b ...>` | At least once |
//! | `[a b ...]` | Any number of times |

#[derive(Clone, Debug, PartialEq)]
pub enum Shape {
    /// Only its token.
    Keyword,
    Value(&'static str),
    Block(Vec<Argument>),
    OneOf(Vec<Argument>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Argument {
    pub shape: Shape,
    /// The keyword that comes first.
    pub token: Option<&'static str>,
    pub is_optional: bool,
    pub repeats: bool,
    /// The token comes again with each repeat.
    pub repeats_token: bool,
}

impl Argument {
    fn new(shape: Shape, token: Option<&'static str>) -> Self {
        Self { shape, token, is_optional: false, repeats: false, repeats_token: false }
    }

    fn is_plain(&self) -> bool {
        !self.is_optional && !self.repeats
    }

    /// One argument that stands for these, in order.
    fn of_sequence(sequence: Vec<Self>) -> Self {
        let mut sequence = with_tokens_attached(sequence);
        match &mut sequence[..] {
            [only] if !only.is_optional => only.clone(),
            [first, ..] => {
                let leads = first.is_plain() && first.shape != Shape::Keyword;
                let token = first.token.take_if(|_| leads);
                Self::new(Shape::Block(sequence), token)
            }
            [] => Self::new(Shape::Block(sequence), None),
        }
    }

    fn repeated(self) -> Self {
        Self { repeats: true, repeats_token: self.token.is_some(), ..self }
    }
}

/// A keyword becomes the token of the required argument that follows it.
fn with_tokens_attached(sequence: Vec<Argument>) -> Vec<Argument> {
    let mut attached: Vec<Argument> = Vec::new();
    for mut argument in sequence {
        let is_bare_keyword = |last: &mut Argument| last.shape == Shape::Keyword && last.is_plain();
        if argument.token.is_none() && !argument.is_optional {
            argument.token = attached.pop_if(is_bare_keyword).and_then(|keyword| keyword.token);
        }
        attached.push(argument);
    }
    attached
}

fn words(syntax: &'static str) -> impl Iterator<Item = &'static str> {
    const MARKS: [char; 5] = ['[', ']', '<', '>', '|'];
    let pieces = syntax.split(' ').flat_map(|word| word.split_inclusive(MARKS));
    let halves = pieces.flat_map(|piece| {
        let (word, mark) = piece.split_at(piece.trim_end_matches(MARKS).len());
        [word, mark]
    });
    halves.filter(|word| !word.is_empty())
}

/// The alternatives up to the end of the current group, and whether it ends with `...`.
fn read_group(words: &mut impl Iterator<Item = &'static str>) -> (Vec<Vec<Argument>>, bool) {
    let (mut alternatives, mut sequence, mut repeats) = (Vec::new(), Vec::new(), false);
    while let Some(word) = words.next().filter(|word| !matches!(*word, "]" | ">")) {
        match word {
            "|" => alternatives.push(std::mem::take(&mut sequence)),
            "..." => repeats = true,
            "[" | "<" => {
                let (inner, repeats) = read_group(words);
                add_group(&mut sequence, inner, repeats, word == "[");
            }
            _ if word.contains(char::is_lowercase) => {
                sequence.push(Argument::new(Shape::Value(word), None))
            }
            _ => sequence.push(Argument::new(Shape::Keyword, Some(word))),
        }
    }
    alternatives.push(sequence);
    (alternatives, repeats)
}

fn one_argument(mut alternatives: Vec<Vec<Argument>>) -> Argument {
    if alternatives.len() == 1 {
        return Argument::of_sequence(alternatives.remove(0));
    }
    let choices = alternatives.into_iter().map(Argument::of_sequence).collect();
    Argument::new(Shape::OneOf(choices), None)
}

fn add_group(
    sequence: &mut Vec<Argument>,
    alternatives: Vec<Vec<Argument>>,
    repeats: bool,
    mut is_optional: bool,
) {
    if let [again] = &alternatives[..]
        && repeats
        && sequence.ends_with(again)
    {
        sequence.truncate(sequence.len() - again.len());
        is_optional = false;
    }
    let group = one_argument(alternatives);
    sequence.push(Argument { is_optional, ..if repeats { group.repeated() } else { group } });
}

pub fn parse(syntax: &'static str) -> Vec<Argument> {
    match read_group(&mut words(syntax)).0 {
        mut alternatives if alternatives.len() == 1 => with_tokens_attached(alternatives.remove(0)),
        alternatives => vec![one_argument(alternatives)],
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::registry::Registry;

    /// Spells a tree out, with `*` for a repeat and `+` for one that includes the token.
    fn spelled(arguments: &[Argument], separator: &str) -> String {
        let spell = |argument: &Argument| {
            let body = match &argument.shape {
                Shape::Keyword => String::new(),
                Shape::Value(name) => format!(":{name}"),
                Shape::Block(parts) => format!("({})", spelled(parts, " ")),
                Shape::OneOf(choices) => format!("<{}>", spelled(choices, "|")),
            };
            let marks = [
                (argument.repeats && !argument.repeats_token, "*"),
                (argument.repeats_token, "+"),
                (argument.is_optional, "?"),
            ];
            let marks: String = marks.iter().filter(|mark| mark.0).map(|mark| mark.1).collect();
            format!("{}{body}{marks}", argument.token.unwrap_or_default())
        };
        arguments.iter().map(spell).collect::<Vec<_>>().join(separator)
    }

    #[test]
    fn each_notation_has_its_tree() {
        for (syntax, tree) in [
            ("", ""),
            ("key [key ...] timeout", ":key* :timeout"),
            ("key value [key value ...]", "(:key :value)*"),
            ("[member [member ...]]", ":member*?"),
            ("[NX|XX] [EX seconds | KEEPTTL]", "<NX|XX>? <EX:seconds|KEEPTTL>?"),
            ("[WEIGHTS weight [weight ...]]", "WEIGHTS:weight*?"),
            ("[PREFIX prefix [PREFIX prefix ...]]", "PREFIX:prefix+?"),
            ("[GET type offset ...]", "GET(:type :offset)+?"),
            ("[AGGREGATE <SUM | MIN>]", "AGGREGATE<SUM|MIN>?"),
            ("[COUNT count [ANY]]", "COUNT(:count ANY?)?"),
            ("[FULL [COUNT count]]", "(FULL COUNT:count?)?"),
            ("[NOACK] STREAMS key [key ...]", "NOACK? STREAMS:key*"),
            ("[= | ~] <* | id>", "<=|~>? <*|:id>"),
        ] {
            assert_eq!(spelled(&parse(syntax), " "), tree, "{syntax}");
        }
    }

    #[test]
    fn every_commands_syntax_is_in_the_notation() {
        for command in &Registry::get().all {
            let (name, mut open) = (command.spec.name, Vec::new());
            for word in words(command.spec.syntax) {
                match word {
                    "[" | "<" => open.push(word),
                    "]" => assert_eq!(open.pop(), Some("["), "{name}"),
                    ">" => assert_eq!(open.pop(), Some("<"), "{name}"),
                    "|" | "..." => assert!(!open.is_empty(), "{name} has {word} outside brackets"),
                    _ => {}
                }
            }
            assert!(open.is_empty(), "{name} leaves a bracket open");
        }
    }
}
