//! The longest common subsequence of two strings.

use crate::command::prelude::*;

pub const COMMANDS: &[DataCommand] = &[DataCommand::new("lcs", AtLeast(3), lcs)
    .about(Group::String, "7.0.0", "Finds the longest subsequence that two strings share.")
    .syntax("key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]")
    .flags(&[ReadOnly])
    .keys(&[KeySpec::range(1, 1, 1, &[Ro, Access])])];

client_errors! {
    enum LcsError {
        NotStrings => "ERR The specified keys must contain string values",
        LenAndIdx => "ERR If you want both the length and indexes, please just use IDX.",
        TooLarge => "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
    }
}

#[derive(Default)]
struct Options {
    len_only: bool,
    indexes: bool,
    with_match_len: bool,
    match_len_min: i64,
}

/// A stretch that is contiguous in both strings.
struct Match {
    starts: [usize; 2],
    len: usize,
}

fn parse_options(args: &Args) -> CommandResult<Options> {
    let mut parsed = Options::default();
    let mut options = args.from(3);
    while let Some(option) = options.next() {
        if option.is("len") {
            parsed.len_only = true;
        } else if option.is("idx") {
            parsed.indexes = true;
        } else if option.is("withmatchlen") {
            parsed.with_match_len = true;
        } else if option.is("minmatchlen") {
            parsed.match_len_min = options.next().ok_or(ClientError::Syntax)?.integer()?;
        } else {
            return Err(ClientError::Syntax.into());
        }
    }
    if parsed.len_only && parsed.indexes { Err(LcsError::LenAndIdx.into()) } else { Ok(parsed) }
}

fn lcs(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let table_bytes_max = db.limits().proto_max_bulk_len;
    let entries = db.read_all(args.slice(1..3).iter());
    let string = |index: usize| {
        let text = entries[index].map_or(Ok(Text::Bytes(b"")), |entry| entry.string());
        text.map(Text::bytes).map_err(|_| LcsError::NotStrings)
    };
    let (first, second) = (string(0)?, string(1)?);
    let options = parse_options(args)?;
    // The table here takes a bit a cell, but the same inputs are refused as in Redis.
    if (first.len() + 1).saturating_mul(second.len() + 1) > table_bytes_max / size_of::<u32>() {
        return Err(LcsError::TooLarge.into());
    }
    let stretches = common_matches(&first, &second);
    let len = stretches.iter().map(|stretch| stretch.len).sum();
    if options.indexes {
        reply.map(2);
        reply.bulk(b"matches");
        reply.counted(Reply::array, |reply| {
            let long_enough =
                stretches.iter().filter(|stretch| stretch.len as i64 >= options.match_len_min);
            long_enough
                .inspect(|stretch| reply_match(stretch, options.with_match_len, reply))
                .count()
        });
        reply.bulk(b"len");
        reply.count(len);
    } else if options.len_only {
        reply.count(len);
    } else {
        let pieces =
            stretches.iter().rev().map(|stretch| &first[stretch.starts[0]..][..stretch.len]);
        reply.bulk(&pieces.collect::<Vec<_>>().concat());
    }
    Ok(())
}

fn reply_match(stretch: &Match, with_len: bool, reply: &mut Reply) {
    reply.array(2 + usize::from(with_len));
    for start in stretch.starts {
        reply.array(2);
        reply.count(start);
        reply.count(start + stretch.len - 1);
    }
    if with_len {
        reply.count(stretch.len);
    }
}

/// The subsequence, last stretch first. Among equally long ones, the walk back from the ends
/// gives up a byte of the second string first, which picks the one that Redis picks.
fn common_matches(first: &[u8], second: &[u8]) -> Vec<Match> {
    // For each pair of prefixes, one bit: whether the first string's last byte is the one to drop.
    let mut drops_first = vec![0u64; (first.len() * second.len()).div_ceil(64)];
    let mut lengths = vec![0u32; if first.is_empty() { 0 } else { second.len() }];
    for (row, byte) in first.iter().enumerate() {
        let (mut diagonal, mut left) = (0, 0);
        for (column, length) in lengths.iter_mut().enumerate() {
            let (above, cell) = (*length, row * second.len() + column);
            drops_first[cell / 64] |= u64::from(above > left) << (cell % 64);
            left = if *byte == second[column] { diagonal + 1 } else { above.max(left) };
            (diagonal, *length) = (above, left);
        }
    }
    let mut stretches = Vec::new();
    let (mut rows, mut columns) = (first.len(), second.len());
    while rows > 0 && columns > 0 {
        let backwards = first[..rows].iter().rev().zip(second[..columns].iter().rev());
        let len = backwards.take_while(|(a, b)| a == b).count();
        let cell = (rows - 1) * second.len() + columns - 1;
        if len > 0 {
            (rows, columns) = (rows - len, columns - len);
            stretches.push(Match { starts: [rows, columns], len });
        } else if drops_first[cell / 64] & (1 << (cell % 64)) != 0 {
            rows -= 1;
        } else {
            columns -= 1;
        }
    }
    stretches
}
