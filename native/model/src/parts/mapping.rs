//! A process's one copy of what was read from parts: a local file without a name, which is mapped
//! into memory. Nobody else can change it, and it goes when the mapping or the process does.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;

use memmap2::Mmap;

use crate::{Error, Result};

/// The file while it is filled.
pub(crate) struct Scratch<'a> {
    file: File,
    directory: &'a Path,
    len: usize,
}

impl<'a> Scratch<'a> {
    /// So many zero bytes.
    pub fn new(directory: &'a Path, len: usize) -> Result<Self> {
        let file = tempfile::tempfile_in(directory);
        let file = file.and_then(|file| file.set_len(len as u64).map(|()| file));
        Ok(Self { file: file.map_err(|e| refused(directory, len, e))?, directory, len })
    }

    /// Not through a mapping, where a full disk would end the process.
    pub fn write(&mut self, offset: usize, bytes: &[u8]) -> Result<()> {
        let placed = self.file.seek(SeekFrom::Start(offset as u64));
        placed
            .and_then(|_| self.file.write_all(bytes))
            .map_err(|e| refused(self.directory, self.len, e))
    }

    pub fn finish(self) -> Result<Mapped> {
        // SAFETY: the file has no name, and nothing is left that could write to it.
        let mapped = unsafe { Mmap::map(&self.file) };
        mapped.map(Mapped).map_err(|e| refused(self.directory, self.len, e))
    }
}

fn refused(directory: &Path, len: usize, error: io::Error) -> Error {
    Error::Storage(format!(
        "Cannot keep {} MiB of a model in {}: {error}. Make room there, or choose another folder \
         with spark.local.dir or, without Spark, with TMPDIR.",
        len.div_ceil(1 << 20),
        directory.display()
    ))
}

pub(crate) struct Mapped(Mmap);

impl<T: bytemuck::Pod> AsRef<[T]> for Mapped {
    fn as_ref(&self) -> &[T] {
        bytemuck::cast_slice(&self.0)
    }
}
