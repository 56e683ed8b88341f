//! The targets that reach a keyspace: commands, RESTORE's payloads and RDB files.

mod grammar;
mod node;
mod session;
mod snapshot;

use fastrand::Rng;
use grammar::{GRAMMARS, KEY_KINDS};
use session::{COMMAND, FILL, Session};
use shardis_shard::command::OwnedArgs;
use shardis_shard::rdb::{self, Checksum, Damage, Format, Framer, Item};

use crate::base::fuzzing::{Choices, Target};

const FIXTURE: &[u8] = include_bytes!("../../../../tests/server/persistence/fixtures/dump.rdb");

/// The first step chooses the settings.
pub const COMMANDS: Target = Target {
    name: "commands",
    run: |input| {
        let mut steps = Choices::steps(input);
        let mut session = Session::new(&mut steps.next().unwrap_or(Choices(&[])));
        steps.for_each(|mut choices| session.step(&mut choices));
        session.finish();
    },
    seeds: || {
        assert!(GRAMMARS.len() < 0xff, "one byte chooses the command");
        let rng = &mut Rng::with_seed(1);
        let seed = |number: usize| {
            let kind = GRAMMARS[number].key_kind().unwrap_or(number % KEY_KINDS.len()) as u8;
            let (command, other) = ([COMMAND, number as u8], [rng.u8(2..COMMAND)]);
            let starts: [&[u8]; _] =
                [&[], &[FILL, kind, 0, 0], &command, &command, &other, &command, &command];
            starts.iter().flat_map(|start| Choices::random_step(start, rng)).collect()
        };
        (0..GRAMMARS.len()).map(seed).collect()
    },
};

/// A byte that chooses the settings, the dialect and the commands that follow; then a body.
pub const RESTORE: Target = Target {
    name: "restore",
    run: |input| {
        let Some((&variant, body)) = input.split_first() else { return };
        let rng = &mut Rng::with_seed(variant.into());
        let mut session = Session::new(&mut Choices(&Choices::random_step(&[], rng)));
        let mut payload = [body, &[if variant < 0xe0 { 12 } else { 80 }, 0]].concat();
        payload.extend(Checksum::of(&payload).value().to_le_bytes());
        session.run(&OwnedArgs::from_iter([b"restore", &b"k"[..], b"0", &payload]).args());
        let Some(value_type) = session.origin.db().peek(b"k").map(|it| it.value_type()) else {
            return;
        };
        let kind = match body.windows(4).any(|bytes| bytes == b"HYLL") {
            true => "sketch",
            false => value_type.name(),
        };
        session.run(&OwnedArgs::from_iter(["rename", "k", &format!("{kind}0")]).args());
        session.check_snapshot(if variant % 2 == 0 { Format::Rdb } else { Format::Commands });
        let suits =
            |place: &usize| GRAMMARS[*place].key_kind().is_some_and(|own| KEY_KINDS[own].1 == kind);
        let suitable: Vec<_> = (0..GRAMMARS.len()).filter(suits).collect();
        for _ in 0..12 {
            let start = [COMMAND, suitable[rng.usize(..suitable.len())] as u8];
            session.step(&mut Choices(&Choices::random_step(&start, rng)));
        }
        session.finish();
    },
    seeds: || {
        let rng = &mut Rng::with_seed(1);
        let mut bodies: Vec<Vec<u8>> = OLD_BODIES.iter().map(|&body| body.into()).collect();
        for _ in 0..4 {
            let mut session = Session::new(&mut Choices(&Choices::random_step(&[], rng)));
            for kind in 0..KEY_KINDS.len() as u8 {
                session.step(&mut Choices(&[FILL, kind, 0, rng.u8(..3), rng.u8(..), rng.u8(..8)]));
            }
            for entry in session.origin.db().dicts().flat_map(|dict| dict.iter()) {
                let payload = rdb::dump(entry, rng.u8(..4) == 0);
                bodies.push(rdb::open_payload(&payload).expect("it is sealed").0.into());
            }
        }
        let valkey = b"\xe0\x16\x01\x01a\x01b\x10\x40\x94\x52\xa3\x03\0\0".to_vec();
        bodies.iter().map(|body| [&[rng.u8(..0xe0)], &body[..]].concat()).chain([valkey]).collect()
    },
};

/// Encodings that are only ever read.
const OLD_BODIES: &[&[u8]] = &[
    b"\x01\x02\x01a\xc1\x00\x80",
    b"\x03\x02\x01a\xfe\x01b\x031.5",
    b"\x09\x07\x01\x01a\x01\x00b\xff",
    b"\x0a\x10\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf2\xff",
    b"\x0c\x10\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf2\xff",
    b"\x0d\x10\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf2\xff",
    b"\x0e\x01\x10\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf2\xff",
    b"\x0f\x00\x00\x05\x00\x01\x01a\x05\x00\x00\x00",
    b"\x14\x0c\x0c\0\0\0\x02\0\x81a\x02\x01\x01\xff",
    b"\x16\x01\x81\0\0\x03\xa3\x52\x94\x40\x10\x01a\x01b",
];

/// A whole file, whose checksum is not looked at.
pub const RDB: Target = Target {
    name: "rdb",
    run: |input| {
        let mut session = Session::new(&mut Choices(&[input.len() as u8]));
        let mut ends = Vec::new();
        let outcome = frame(input, input.len(), |framer, item, bytes| {
            ends.push(bytes.len());
            if let Item::Record { .. } = item {
                _ = rdb::load_record(&mut session.origin.db(), framer.dialect(), bytes, true);
            }
        });
        let mut ends_in_pieces = Vec::new();
        let in_pieces = frame(input, 7, |_, _, bytes| ends_in_pieces.push(bytes.len()));
        assert_eq!((ends, outcome), (ends_in_pieces, in_pieces));
        session.check_snapshot(if input.len() % 2 == 0 { Format::Rdb } else { Format::Commands });
        session.origin.assert_flushing_frees_all();
    },
    seeds: || {
        let prefix = b"REDIS0012\xfe\x01\xfb\x01\x01\xfc\x10\x40\x94\x52\xa3\x03\0\0\xf8\x05";
        let file = |seed: Vec<u8>| [prefix, &seed[1..2], b"\x01k", &seed[2..], b"\xff"].concat();
        (RESTORE.seeds)().into_iter().map(file).chain([FIXTURE.into()]).collect()
    },
};

/// Cuts a file into items, as it comes `piece_len` bytes at a time.
fn frame(
    file: &[u8],
    piece_len: usize,
    mut visit: impl FnMut(&Framer, Item, &[u8]),
) -> Result<(), Damage> {
    let (mut framer, mut start, mut end) = (Framer::new(), 0, 0);
    while end < file.len() {
        end = file.len().min(end + piece_len);
        while let Some((item, len)) = framer.next(&file[start..end])? {
            visit(&framer, item, &file[start..start + len]);
            start += len;
        }
    }
    Ok(())
}
