//! What a SORT request asks for, which also decides the shards that it needs.

use std::ops::Range;

use super::pattern::Pattern;
use crate::command::prelude::*;
use crate::types::sorted_set::Order;

/// What elements are compared by.
#[derive(Clone, Copy)]
pub enum SortBy<'a> {
    Element,
    Pattern(Pattern<'a>),
    /// BY named no key, so the collection's own order stands.
    Nothing,
}

/// One of the values that the result has for each element.
#[derive(Clone, Copy)]
pub enum Column<'a> {
    Element,
    Pattern(Pattern<'a>),
    Null,
}

pub struct Options<'a> {
    pub by: SortBy<'a>,
    pub alpha: bool,
    pub order: Order,
    /// One for each GET; without any, the element.
    pub columns: Vec<Column<'a>>,
    /// The argument that names the key to store the result in.
    pub store: Option<usize>,
    skipped: usize,
    count: usize,
}

impl<'a> Options<'a> {
    pub fn parse(args: &Args<'a>, may_store: bool) -> Result<Self, ClientError> {
        let mut options = Self {
            by: SortBy::Element,
            alpha: false,
            order: Order::Ascending,
            columns: Vec::new(),
            store: None,
            skipped: 0,
            count: usize::MAX,
        };
        let mut rest = args.iter().enumerate().skip(2);
        while let Some((_, option)) = rest.next() {
            let mut value = || rest.next().ok_or(ClientError::Syntax);
            if let Some(order) =
                option.one_of(&[("asc", Order::Ascending), ("desc", Order::Descending)])
            {
                options.order = order;
            } else if option.is("alpha") {
                options.alpha = true;
            } else if option.is("limit") {
                let (skipped, count) = (value()?.1, value()?.1);
                options.skipped = skipped.integer()?.try_into().unwrap_or(0);
                options.count = count.integer()?.try_into().unwrap_or(usize::MAX);
            } else if option.is("store") && may_store {
                options.store = Some(value()?.0);
            } else if option.is("by") {
                let pattern =
                    Pattern::parse(value()?.1).filter(|_| !matches!(options.by, SortBy::Nothing));
                options.by = pattern.map_or(SortBy::Nothing, SortBy::Pattern);
            } else if option.is("get") {
                options.columns.push(match value()?.1 {
                    [b'#'] | [b'#', 0, ..] => Column::Element,
                    pattern => Pattern::parse(pattern).map_or(Column::Null, Column::Pattern),
                });
            } else {
                return Err(ClientError::Syntax);
            }
        }
        if options.columns.is_empty() {
            options.columns.push(Column::Element);
        }
        Ok(options)
    }

    /// Whether it reads keys that its arguments do not name.
    pub fn follows_patterns(&self) -> bool {
        matches!(self.by, SortBy::Pattern(_))
            || self.columns.iter().any(|column| matches!(column, Column::Pattern(_)))
    }

    /// The part of `len` sorted elements that LIMIT keeps.
    pub fn page(&self, len: usize) -> Range<usize> {
        Order::Ascending.page(0..len, self.skipped, self.count)
    }
}
