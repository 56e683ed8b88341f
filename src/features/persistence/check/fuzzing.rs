//! The fuzz targets for append-only files and their manifests.

use std::io::Cursor;

use super::{Manifest, Stop, Window, commands};
use crate::base::fuzzing::Target;
use crate::features::persistence::aof::reader::next_entry;

macro_rules! fixture {
    ($name:literal) => {
        include_bytes!(concat!(
            "../../../../tests/server/persistence/fixtures/appendonlydir/",
            $name
        ))
    };
}

fn check(file: &[u8]) -> Result<u64, Stop> {
    commands::check(&mut Window::new(Cursor::new(file.to_vec()))?)
}

/// What `--fix` leaves of a torn file must be sound, and no start of an entry may look like damage.
pub const AOF: Target = Target {
    name: "aof",
    run: |file| {
        if let Err(Stop::Torn { sound_len, .. }) = check(file) {
            assert!(check(&file[..sound_len as usize]).is_ok());
        }
        let mut spans = Vec::new();
        if let Ok(Some((_, len))) = next_entry(file, &mut spans) {
            (0..len).for_each(|cut| assert_eq!(next_entry(&file[..cut], &mut spans), Ok(None)));
        }
    },
    seeds: || {
        let torn =
            b"#TS:1\r\n*1\r\n$5\r\nMULTI\r\n*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n*1\r\n$4\r\nEX\0\0";
        vec![fixture!("appendonly.aof.2.incr.aof").into(), torn.into()]
    },
};

/// What is read must be written so that it reads the same.
pub const MANIFEST: Target = Target {
    name: "manifest",
    run: |text| {
        let Ok(manifest) = Manifest::parse(text) else { return };
        let mut names = manifest.parts().chain(&manifest.history).map(|part| &part.name).peekable();
        // Escapes can take a longer name past the longest line.
        if names.peek().is_some() && names.all(|name| name.len() < 200) {
            assert_eq!(Manifest::parse(&manifest.render()).as_ref(), Ok(&manifest));
        }
    },
    seeds: || {
        let unusual = b"# note\nfile \"a \\x01\" seq 1 type h startoffset 0\r\n";
        vec![fixture!("appendonly.aof.manifest").into(), unusual.into()]
    },
};
