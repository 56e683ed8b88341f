//! Arguments that several families parse alike.

use crate::UnixMs;
use crate::command::prelude::*;
use crate::text::long_double::LongDouble;

/// How an argument spells a moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TimeForm {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl TimeForm {
    /// The options of SET and its kin.
    pub const KEYWORDS: &[(&str, Self)] = &[
        ("ex", Self::Seconds),
        ("px", Self::Millis),
        ("exat", Self::UnixSeconds),
        ("pxat", Self::UnixMillis),
    ];

    fn unit_ms(self) -> i64 {
        if matches!(self, Self::Seconds | Self::UnixSeconds) { 1000 } else { 1 }
    }

    fn origin(self, now: UnixMs) -> UnixMs {
        if matches!(self, Self::Seconds | Self::Millis) { now } else { UnixMs(0) }
    }

    /// The moment that `amount` names.
    pub fn deadline(self, amount: i64, now: UnixMs) -> CommandResult<UnixMs> {
        let deadline =
            amount.checked_mul(self.unit_ms()).and_then(|ms| self.origin(now).checked_add(ms));
        deadline.ok_or(CommandError::InvalidExpireTime)
    }

    /// A deadline in this form, to the nearest unit and never negative.
    pub fn amount(self, deadline: UnixMs, now: UnixMs) -> i64 {
        let ms = deadline.0.saturating_sub(self.origin(now).0).max(0);
        ms.saturating_add(self.unit_ms() / 2) / self.unit_ms()
    }

    /// Like [`TimeForm::amount`], but any part of a unit counts as a whole one.
    pub fn amount_rounded_up(self, deadline: UnixMs, now: UnixMs) -> i64 {
        self.amount(UnixMs(deadline.0.saturating_add((self.unit_ms() - 1) / 2)), now)
    }
}

/// An integer that Redis reads into a C `int`.
pub fn int32(arg: &[u8]) -> Result<i64, ClientError> {
    let number = arg.integer()?;
    i32::try_from(number).map(i64::from).map_err(|_| ClientError::OutsideInt)
}

/// An integer of at least `least`; anything else is `error`.
pub fn at_least<E>(arg: &[u8], least: usize, error: E) -> Result<usize, E> {
    let number = arg.integer().ok().and_then(|number| usize::try_from(number).ok());
    number.filter(|&number| number >= least).ok_or(error)
}

/// How far SINTERCARD and ZINTERCARD count: `[LIMIT limit]`, where zero is no limit.
pub fn cardinality_limit(options: Args) -> Result<usize, ClientError> {
    let (mut options, mut limit) = (options.iter(), 0);
    while let Some(option) = options.next() {
        let value = options.next().filter(|_| option.is("limit")).ok_or(ClientError::Syntax)?;
        limit = at_least(value, 0, ClientError::LimitNegative)?;
    }
    Ok(if limit == 0 { usize::MAX } else { limit })
}

/// The arguments of LMPOP and ZMPOP: `numkeys key... end [COUNT count]`.
pub struct MultiPop<End> {
    /// The arguments that name the keys.
    pub keys: std::ops::Range<usize>,
    pub end: End,
    pub count: usize,
}

impl<End: Copy> MultiPop<End> {
    /// Reads from argument `start` on.
    pub fn parse(args: &Args, start: usize, ends: &[(&str, End)]) -> Result<Self, ClientError> {
        let keys =
            start + 1..start + 1 + at_least(&args[start], 1, ClientError::KeyCountNotPositive)?;
        let end = args.get(keys.end).and_then(|end| end.one_of(ends)).ok_or(ClientError::Syntax)?;
        let mut options = args.from(keys.end + 1);
        let mut count = None;
        while let Some(option) = options.next() {
            let value = options.next().filter(|_| option.is("count") && count.is_none());
            count = Some(at_least(
                value.ok_or(ClientError::Syntax)?,
                1,
                ClientError::CountNotPositive,
            )?);
        }
        Ok(Self { keys, end, count: count.unwrap_or(1) })
    }
}

/// A blocking command's timeout in seconds, which may have a fraction. Zero is for ever.
pub fn timeout_in_seconds(arg: &[u8], now: UnixMs) -> Result<Option<UnixMs>, ClientError> {
    timeout(LongDouble::parse(arg).ok_or(ClientError::TimeoutNotFloat)?.seconds_to_ms(), now)
}

pub fn timeout_in_millis(arg: &[u8], now: UnixMs) -> Result<Option<UnixMs>, ClientError> {
    timeout(arg.integer().map_err(|_| ClientError::TimeoutNotInteger)?.into(), now)
}

fn timeout(ms: i128, now: UnixMs) -> Result<Option<UnixMs>, ClientError> {
    match ms {
        ..0 => Err(ClientError::TimeoutNegative),
        0 => Ok(None),
        _ => i64::try_from(ms)
            .ok()
            .and_then(|ms| now.checked_add(ms))
            .map(Some)
            .ok_or(ClientError::TimeoutOutOfRange),
    }
}

/// The part of `len` elements from `start` to `end` inclusive, where negatives count from the end.
pub fn index_range(start: i64, end: i64, len: usize) -> std::ops::Range<usize> {
    let len = len as i64;
    let from_start = |index: i64| if index < 0 { index + len } else { index };
    let start = from_start(start).clamp(0, len);
    start as usize..from_start(end).saturating_add(1).clamp(start, len) as usize
}
