//! A file of rows that do not fit in memory.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytemuck::{cast_slice, cast_slice_mut};
use roundel_engine::Rows;

use crate::{Error, Result};

/// Where some rows lie in the file.
#[derive(Clone, Copy)]
pub struct Extent {
    offset: u64,
    words: usize,
    entries: usize,
}

impl Extent {
    fn entries_offset(&self) -> u64 {
        self.offset + (self.words * size_of::<f32>()) as u64
    }

    fn end(&self) -> u64 {
        self.entries_offset() + (self.entries * size_of::<[f32; 2]>()) as u64
    }
}

/// The file has no name, so it is gone with the process however that ends.
pub struct SpillFile {
    file: File,
    directory: PathBuf,
    len: u64,
}

impl SpillFile {
    pub fn create(directory: &Path) -> Result<Self> {
        let file = tempfile::tempfile_in(directory).map_err(failure(directory))?;
        Ok(Self { file, directory: directory.into(), len: 0 })
    }

    pub fn bytes(&self) -> u64 {
        self.len
    }

    pub fn append(&mut self, rows: &Rows) -> Result<Extent> {
        let extent =
            Extent { offset: self.len, words: rows.words.len(), entries: rows.entries.len() };
        (self.file.write_all_at(cast_slice(&rows.words), extent.offset))
            .and_then(|()| {
                self.file.write_all_at(cast_slice(&rows.entries), extent.entries_offset())
            })
            .map_err(failure(&self.directory))?;
        self.len = extent.end();
        Ok(extent)
    }

    pub fn read(&self, extent: Extent) -> Result<Rows> {
        let mut rows =
            Rows { words: vec![0.0; extent.words], entries: vec![[0.0; 2]; extent.entries] };
        let Rows { words, entries } = &mut rows;
        (self.file.read_exact_at(cast_slice_mut(words), extent.offset))
            .and_then(|()| {
                self.file.read_exact_at(cast_slice_mut(entries), extent.entries_offset())
            })
            .map_err(failure(&self.directory))?;
        Ok(rows)
    }

    /// Has the kernel read these rows in the background. That costs no thread, and the page cache,
    /// unlike our own memory, gives way under a container's limit.
    pub fn prefetch(&self, extent: Extent) {
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{Advice, fadvise};
            let len = (extent.end() - extent.offset).try_into().ok();
            // Only advice: if the disk is failing, the read will say so.
            let _ = fadvise(&self.file, extent.offset, len, Advice::WillNeed);
        }
        #[cfg(not(target_os = "linux"))]
        let _ = extent;
    }
}

fn failure(directory: &Path) -> impl FnOnce(std::io::Error) -> Error {
    move |source| Error::Spill { directory: directory.into(), source }
}
