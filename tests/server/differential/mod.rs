//! Seeded random commands, sent to Shardis and to Redis: the replies must match, and so must the
//! keyspaces.
//!
//! A *family* is one file with a [`Family`] and a test that calls its `check`; `strings.rs` is an
//! example. A new type also adds a row to `generator::SAMPLES`, so that every family meets it.
//! A family listed at the end of this file also runs inside transactions, and under observers.
//! What two correct servers may disagree on is kept out by `exclusions`, and nowhere else.
//!
//! | Variable | Effect |
//! |---|---|
//! | `SHARDIS_SEED` | replays a failure, or tries other sequences |
//! | `SHARDIS_STEPS` | commands for each family, shard count and protocol |
//! | `SHARDIS_REFERENCE` | the path of another server to compare with |

mod command;
mod exclusions;
mod generator;
mod harness;
mod keyspace;
mod mutation;
mod side_effects;
mod transactions;

mod bitmaps;
mod geo;
mod hashes;
mod hyperloglogs;
mod keys;
mod lists;
mod scripts;
mod sets;
mod sorted_sets;
mod sorting;
mod streams;
mod strings;

pub use command::{Command, Compare};
pub use generator::Generator;
pub use harness::Family;

macro_rules! check_in_every_context {
    ($($family:ident)*) => {
        mod contexts {$(
            mod $family {
                use crate::differential::{side_effects, transactions, $family::FAMILY};

                #[test]
                fn transactions_match_redis() {
                    transactions::check(&FAMILY);
                }

                #[test]
                fn events_and_invalidations_match_redis() {
                    side_effects::check(&FAMILY);
                }
            }
        )*}
    };
}
check_in_every_context!(
    bitmaps geo hashes hyperloglogs keys lists sets sorted_sets sorting streams strings
);
