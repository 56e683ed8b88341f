//! The append-only folder on disk. Every call here blocks.
//!
//! The manifest is the only truth: a crash at any point leaves one whose files hold a prefix of
//! the journal. An increment is listed only once all before it are whole and synced.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::manifest::{BaseFormat, Manifest, Part};
use crate::base::files::{TempFile, failure, sync_folder_of};
use crate::config::Config;

struct Increment {
    part: Part,
    file: Arc<File>,
    len: u64,
    /// The manifest names it. If not, it counts only once a rewrite has given it a base.
    is_listed: bool,
}

pub struct Files {
    folder: PathBuf,
    name: String,
    pub manifest: Manifest,
    increment: Option<Increment>,
    /// What the increment has not taken yet.
    unwritten: Vec<u8>,
    /// A sync has failed. A second try might succeed without saving anything, so the increment
    /// counts for nothing until it is replaced.
    is_in_doubt: bool,
}

impl Files {
    /// Reads the manifest, if there is one.
    pub fn open(config: &Config) -> io::Result<Self> {
        let settings = &config.persistence;
        let mut files = Self {
            folder: config.dir.join(&settings.appenddirname),
            name: settings.appendfilename.clone(),
            manifest: Manifest::default(),
            increment: None,
            unwritten: Vec::new(),
            is_in_doubt: false,
        };
        let path = files.manifest_path();
        match fs::read(&path).and_then(|text| Manifest::parse(&text).map_err(io::Error::other)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            manifest => files.manifest = manifest.map_err(failure("read", &path))?,
        }
        Ok(files)
    }

    pub fn path_of(&self, part: &Part) -> PathBuf {
        self.folder.join(&part.name)
    }

    fn manifest_path(&self) -> PathBuf {
        self.folder.join(Manifest::file_name(&self.name))
    }

    fn make_folder(&self) -> io::Result<()> {
        match fs::create_dir(&self.folder) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            made => made
                .map_err(failure("create", &self.folder))
                .and_then(|()| sync_folder_of(&self.folder)),
        }
    }

    fn adopt(&mut self, manifest: Manifest) -> io::Result<()> {
        let temporary = self.folder.join(format!("temp-{}", Manifest::file_name(&self.name)));
        let mut temp_file = TempFile::create(temporary, false)?;
        temp_file.append(&manifest.render())?;
        temp_file.rename_to(&self.manifest_path())?;
        // From here on a start reads the new one, whatever else fails.
        self.manifest = manifest;
        self.increment
            .iter_mut()
            .for_each(|it| it.is_listed = self.manifest.increments.contains(&it.part));
        sync_folder_of(&self.manifest_path()).inspect_err(|_| self.is_in_doubt = true)
    }

    /// Moves the single file of a Redis before 7.0 into the folder, as its base. Like Redis, this
    /// writes the manifest first, and so can finish what a crash interrupted.
    pub fn upgrade_single_file(&mut self, dir: &Path) -> io::Result<()> {
        let (old, base) = (dir.join(&self.name), Part { name: self.name.clone(), seq: 1 });
        let new = self.path_of(&base);
        let is_due = self.manifest.parts().all(|part| part.name == base.name) && !new.exists();
        if is_due && old.is_file() {
            self.make_folder()?;
            self.adopt(Manifest { base: Some(base), ..Manifest::default() })?;
            fs::rename(&old, &new).map_err(failure("move", &old))?;
            sync_folder_of(&new)?;
            log::info!("{old:?} is now the base of the append-only folder {:?}", self.folder);
        }
        Ok(())
    }

    /// Bytes in the files that a start would load.
    pub fn total_bytes(&self) -> u64 {
        let sizes = self.manifest.parts().filter_map(|part| self.path_of(part).metadata().ok());
        sizes.map(|metadata| metadata.len()).sum()
    }

    /// The increment, if what is written to it would be loaded.
    pub fn listed_increment(&self) -> Option<Arc<File>> {
        self.increment
            .as_ref()
            .filter(|it| it.is_listed && !self.is_in_doubt)
            .map(|it| it.file.clone())
    }

    pub fn unwritten_bytes(&self) -> usize {
        self.unwritten.len()
    }

    /// Goes on from the files that have just been loaded.
    pub fn resume(&mut self) -> io::Result<()> {
        let Some(part) = self.manifest.increments.last().cloned() else {
            return self.start_increment(true);
        };
        let path = self.path_of(&part);
        let file = File::options().write(true).open(&path).map_err(failure("open", &path))?;
        let len = file.metadata()?.len();
        self.increment = Some(Increment { part, file: Arc::new(file), len, is_listed: true });
        Ok(())
    }

    /// After a failure the file ends where it did, and the next call tries these bytes again.
    pub fn append(&mut self, bytes: Vec<u8>) -> io::Result<()> {
        let Some(increment) = &mut self.increment else { return Ok(()) };
        if self.unwritten.is_empty() {
            self.unwritten = bytes
        } else {
            self.unwritten.extend(bytes)
        }
        let written = increment.file.write_all_at(&self.unwritten, increment.len);
        written.inspect_err(|_| _ = increment.file.set_len(increment.len))?;
        increment.len += std::mem::take(&mut self.unwritten).len() as u64;
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.append(Vec::new())?;
        let synced = self.increment.iter().try_for_each(|increment| increment.file.sync_data());
        synced.inspect_err(|_| self.is_in_doubt = true)
    }

    /// At a rewrite's cut. Unless the files so far are `sound`, and can be finished, the next
    /// increment depends on that rewrite's base.
    pub fn switch(&mut self, are_sound: bool) -> io::Result<()> {
        let is_listed = are_sound && self.listed_increment().is_some() && self.flush().is_ok();
        self.start_increment(is_listed)
    }

    fn start_increment(&mut self, is_listed: bool) -> io::Result<()> {
        self.make_folder()?;
        let part = self.manifest.next_increment(&self.name);
        let path = self.path_of(&part);
        let file = Arc::new(File::create(&path).map_err(failure("create", &path))?);
        if is_listed {
            let mut manifest = self.manifest.clone();
            manifest.increments.push(part.clone());
            self.adopt(manifest)?;
        }
        (self.increment, self.unwritten) =
            (Some(Increment { part, file, len: 0, is_listed }), Vec::new());
        self.is_in_doubt = false;
        Ok(())
    }

    /// Makes `base` and the increment that began at its cut the whole of the data. Returns the
    /// files that are no longer needed.
    pub fn commit(&mut self, base: TempFile, format: BaseFormat) -> io::Result<Vec<PathBuf>> {
        if self.is_in_doubt {
            return Err(io::Error::other("its increment could not be synced"));
        }
        self.make_folder()?;
        self.flush()?;
        let part = self.manifest.next_base(&self.name, format);
        base.keep_as(&self.path_of(&part))?;
        let increments = Vec::from_iter(self.increment.as_ref().map(|it| it.part.clone()));
        let old = self.manifest.parts().chain(&self.manifest.history);
        let history =
            old.filter(|old| increments.iter().chain([&part]).all(|it| it.name != old.name));
        self.adopt(Manifest { history: history.cloned().collect(), base: Some(part), increments })?;
        Ok(self.manifest.history.iter().map(|part| self.path_of(part)).collect())
    }

    /// Once the files that [`Files::commit`] returned are gone.
    pub fn forget_history(&mut self) -> io::Result<()> {
        self.adopt(Manifest { history: Vec::new(), ..self.manifest.clone() })
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        let unlisted = self.increment.iter().filter(|increment| !increment.is_listed);
        unlisted.for_each(|increment| _ = fs::remove_file(self.path_of(&increment.part)));
    }
}
