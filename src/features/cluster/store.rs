//! nodes.conf on disk.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::membership::Revision;
use crate::base::files;
use crate::base::lock::Mutex;
use crate::state::topology::record::Topology;

pub struct Store {
    path: PathBuf,
    /// Several threads save, and an older state must not replace a newer one.
    written: Mutex<Revision>,
    /// Each save makes a new file, so the lock against other servers is on one beside it.
    _lock: File,
}

impl Store {
    /// There is no topology if the file is missing or empty.
    pub fn open(path: &Path, is_tls: bool) -> Result<(Self, Option<Topology>), String> {
        let failed = |error| format!("cannot use {path:?}: {error}. Check `cluster-config-file`.");
        let path = std::path::absolute(path).map_err(failed)?;
        let lock = File::create(path.with_added_extension("lock")).map_err(failed)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => format!(
                "another server is using {path:?}. Give each node its own `dir` or `cluster-config-file`."
            ),
            TryLockError::Error(error) => failed(error),
        })?;
        let text = match fs::read(&path) {
            Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
            Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
            Err(error) => return Err(failed(error)),
        };
        let saved = (!text.is_empty()).then(|| Topology::from_file(&text, is_tls)).transpose();
        let saved = saved.map_err(|problem| {
            format!("{path:?} is damaged: {problem}. Mend it, or remove it to start as a new node.")
        })?;
        Ok((Self { path, written: Mutex::default(), _lock: lock }, saved))
    }

    /// Returns once this revision, or a later one, is on disk.
    pub fn save(&self, revision: Revision, topology: &Topology) -> Result<(), String> {
        let mut written = self.written.lock();
        if revision >= *written {
            files::replace(&self.path, topology.to_file().as_bytes())
                .map_err(|error| format!("cannot write {:?}: {error}", self.path))?;
            *written = revision;
        }
        Ok(())
    }
}
