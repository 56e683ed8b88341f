//! Replacing a file so that a crash leaves either the old one or the whole new one.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use crate::base::os;

/// Dirty pages are sent on their way in pieces of this size, or the last fsync would stall the disk.
const WRITEBACK_BYTES: u64 = 4 << 20;

/// In the name of each temporary file in `dir`, to tell it from another program's.
pub const TEMPORARY_MARK: &str = ".shardis.";

/// Says what was being done to which file.
pub fn failure(doing: &str, path: &Path) -> impl FnOnce(io::Error) -> io::Error + use<> {
    let attempt = format!("cannot {doing} {path:?}");
    move |error| io::Error::new(error.kind(), format!("{attempt}: {error}"))
}

/// Makes lasting the creation, renaming or removal of the file at `path`.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    match File::open(folder).and_then(|folder| folder.sync_all()) {
        // Some file systems have nothing to sync.
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
        result => result.map_err(failure("sync the folder", folder)),
    }
}

/// Removes the temporary files that processes have died over. A process's id would not tell, since
/// containers may share a folder; but whoever writes a [`TempFile`] holds a lock on it.
pub fn remove_abandoned_temp_files(folder: &Path, spared: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
        if name.starts_with("temp-")
            && name.contains(TEMPORARY_MARK)
            && path != spared
            && entry.file_type().is_ok_and(|kind| kind.is_file())
            && let Ok(file) = File::options().write(true).open(&path)
            && file.try_lock().is_ok()
            && fs::remove_file(&path).is_ok()
        {
            log::info!("Removed {path:?}, which an earlier process left unfinished");
        }
    }
}

/// Replaces a small file that an operator may also edit: it follows a symbolic link, and keeps the
/// file's mode. A new file is private, since it may hold secrets.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let temporary = path.with_added_extension(format!("tmp-{:08x}", fastrand::u32(..)));
    let file = File::options().write(true).create_new(true).mode(0o600).open(&temporary)?;
    let mut temp_file =
        TempFile { file, path: temporary, len: 0, flushed_len: None, is_kept: false };
    if let Ok(old) = fs::metadata(&path) {
        // Only root may give a file away, and any other user is its owner from now on.
        _ = fchown(&temp_file.file, Some(old.uid()), Some(old.gid()));
        temp_file.file.set_permissions(old.permissions())?;
    }
    temp_file.append(content)?;
    temp_file.keep_as(&path)
}

/// A temporary file, which is removed unless it is [kept](Draft::keep_as).
pub struct TempFile {
    pub file: File,
    path: PathBuf,
    pub len: u64,
    /// How much of it the kernel has been asked to write back, if it is to be asked.
    flushed_len: Option<u64>,
    is_kept: bool,
}

impl TempFile {
    pub fn create(path: PathBuf, flushes_as_it_goes: bool) -> io::Result<Self> {
        let create = || {
            let file =
                File::options().read(true).write(true).create(true).truncate(false).open(&path)?;
            match file.try_lock() {
                Err(TryLockError::WouldBlock) => {
                    Err(io::Error::other("it is being written already"))
                }
                // Where there are no locks, no one takes the file for abandoned either.
                _ => file.set_len(0).map(|()| file),
            }
        };
        let (file, flushed_len) =
            (create().map_err(failure("create", &path))?, flushes_as_it_goes.then_some(0));
        Ok(Self { file, path, len: 0, flushed_len, is_kept: false })
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes).map_err(|error| failure("write", &self.path)(error))?;
        self.len += bytes.len() as u64;
        if let Some(flushed_len) = self.flushed_len.filter(|it| self.len - it >= WRITEBACK_BYTES) {
            os::start_writeback(&self.file, flushed_len..self.len);
            self.flushed_len = Some(self.len);
        }
        Ok(())
    }

    pub fn keep_as(self, path: &Path) -> io::Result<()> {
        self.rename_to(path).and_then(|()| sync_folder_of(path))
    }

    /// The new name lasts only once the [folder is synced](sync_folder_of).
    pub fn rename_to(mut self, path: &Path) -> io::Result<()> {
        self.file.sync_all().map_err(failure("fsync", &self.path))?;
        fs::rename(&self.path, path).map_err(failure("replace", path))?;
        self.is_kept = true;
        Ok(())
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        if !self.is_kept {
            _ = fs::remove_file(&self.path);
        }
    }
}
