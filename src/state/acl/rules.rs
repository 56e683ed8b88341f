//! The spelling of ACL rules, and what can be wrong with one.

/// Why a rule cannot be applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RuleError {
    Syntax,
    UnknownName,
    KeyAfterAll,
    ChannelAfterAll,
    NoSuchPassword,
    MalformedHash,
    FirstArgOfSubcommand,
    UnclosedSelector,
}

impl RuleError {
    pub fn wording(self) -> &'static str {
        match self {
            Self::Syntax => "Syntax error",
            Self::UnknownName => "Unknown command or category name in ACL",
            Self::KeyAfterAll => {
                "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. Try 'resetkeys' to start with an empty list of patterns"
            }
            Self::ChannelAfterAll => {
                "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any effect. Try 'resetchannels' to start with an empty list of channels"
            }
            Self::NoSuchPassword => {
                "The password you are trying to remove from the user does not exist"
            }
            Self::MalformedHash => {
                "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters"
            }
            Self::FirstArgOfSubcommand => "Allowing first-arg of a subcommand is not supported",
            Self::UnclosedSelector => "Unmatched parenthesis in selector definition",
        }
    }
}

#[derive(Debug)]
pub struct BadRule {
    pub rule: Vec<u8>,
    pub error: RuleError,
}

impl BadRule {
    /// For a log. It quotes only a command's name, since any other rule may be a mistyped password.
    pub fn discreetly(&self) -> String {
        match self.error {
            RuleError::UnknownName => format!(
                "Error in applying operation '{}': {}",
                self.rule.escape_ascii(),
                self.error.wording()
            ),
            error => error.wording().into(),
        }
    }
}

/// One rule for each word, except that the words of a selector, `(` to `)`, are joined.
pub fn join_selectors<'a>(
    mut words: impl Iterator<Item = &'a [u8]>,
) -> Result<Vec<Vec<u8>>, BadRule> {
    let mut rules = Vec::new();
    while let Some(first) = words.next() {
        let mut rule = first.to_vec();
        while first.starts_with(b"(") && !rule.ends_with(b")") {
            let unclosed = || BadRule { rule: first.into(), error: RuleError::UnclosedSelector };
            rule.push(b' ');
            rule.extend_from_slice(words.next().ok_or_else(unclosed)?);
        }
        rules.push(rule);
    }
    Ok(rules)
}
