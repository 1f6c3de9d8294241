//! Compiled kernels on disk, so that only a host's first process waits for NVRTC.
//!
//! The files are code that will run, so the folder must be this user's alone. Each starts with a hash
//! of its key and its content. Whatever is wrong with the cache, the kernels are just compiled again.

use std::fs::{self, DirBuilder};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;

use xxhash_rust::xxh3::xxh3_128;

/// The oldest files go when there are more.
const MOST_FILES: usize = 256;
const EXTENSION: &str = "kernels";

pub struct Cache(PathBuf);

impl Cache {
    /// In `ROUNDEL_KERNEL_CACHE`, or else in the user's cache folder. An empty name means none.
    pub fn usual() -> Option<Self> {
        let variable = |name| std::env::var_os(name).map(PathBuf::from);
        let general = || variable("XDG_CACHE_HOME").or(Some(variable("HOME")?.join(".cache")));
        Self::at(
            variable("ROUNDEL_KERNEL_CACHE").or(general().map(|all| all.join("roundel/kernels")))?,
        )
    }

    fn at(folder: PathBuf) -> Option<Self> {
        if !folder.is_absolute() {
            return None;
        }
        DirBuilder::new().recursive(true).mode(0o700).create(&folder).ok()?;
        let found = fs::metadata(&folder).ok()?;
        let is_own =
            found.uid() == rustix::process::geteuid().as_raw() && found.mode() & 0o022 == 0;
        is_own.then_some(Self(folder))
    }

    pub fn get(&self, key: &str) -> Option<Vec<u8>> {
        let file = fs::read(self.path(key)).ok()?;
        let (hash, bytes) = file.split_first_chunk()?;
        (*hash == checksum(key, bytes)).then(|| bytes.to_vec())
    }

    pub fn put(&self, key: &str, bytes: &[u8]) -> std::io::Result<()> {
        let mut draft = tempfile::NamedTempFile::new_in(&self.0)?;
        draft.write_all(&[&checksum(key, bytes), bytes].concat())?;
        draft.persist(self.path(key))?;
        let mut files: Vec<_> = (fs::read_dir(&self.0)?.flatten().map(|file| file.path()))
            .filter(|path| path.extension().is_some_and(|extension| extension == EXTENSION))
            .filter_map(|path| Some((path.metadata().ok()?.modified().ok()?, path)))
            .collect();
        files.sort();
        files.iter().rev().skip(MOST_FILES).try_for_each(|(_, path)| fs::remove_file(path))
    }

    fn path(&self, key: &str) -> PathBuf {
        self.0.join(format!("{:032x}.{EXTENSION}", xxh3_128(key.as_bytes())))
    }
}

fn checksum(key: &str, bytes: &[u8]) -> [u8; 16] {
    xxh3_128(&[key.as_bytes(), bytes].concat()).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn only_a_whole_file_of_the_same_key_is_taken() {
        let folder = tempfile::tempdir().unwrap();
        let cache = Cache::at(folder.path().join("new")).unwrap();
        cache.put("a", b"code").unwrap();
        assert_eq!((cache.get("a"), cache.get("b")), (Some(b"code".to_vec()), None));
        let whole = fs::read(cache.path("a")).unwrap();
        fs::write(cache.path("b"), &whole).unwrap();
        fs::write(cache.path("a"), &whole[..whole.len() - 1]).unwrap();
        assert_eq!((cache.get("a"), cache.get("b")), (None, None));
    }

    #[test]
    fn it_stays_small_and_leaves_other_files_alone() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("notes"), "").unwrap();
        let cache = Cache::at(folder.path().into()).unwrap();
        (0..MOST_FILES + 5).for_each(|key| cache.put(&key.to_string(), b"code").unwrap());
        assert_eq!(fs::read_dir(&folder).unwrap().count(), MOST_FILES + 1);
        assert!(folder.path().join("notes").exists());
    }

    #[test]
    fn a_folder_that_others_can_write_is_not_used() {
        let folder = tempfile::tempdir().unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o777)).unwrap();
        assert!(Cache::at(folder.path().into()).is_none() && Cache::at("".into()).is_none());
    }
}
