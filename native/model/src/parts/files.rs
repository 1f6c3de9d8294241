//! Where parts are kept. Under Spark that is any Hadoop file system, which the JVM reaches.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::Path;

use crate::{Error, Result};

/// A file system. A file that is missing or too short is [`Error::Invalid`], and any other failure
/// is [`Error::Storage`].
pub trait Files {
    /// Adds to a file, which it creates unless the last call wrote to it. Once no bytes are `left`
    /// to come, the file is closed and outlasts a power cut.
    fn write(&mut self, path: &str, bytes: &[u8], left: u64) -> Result<()>;

    /// Fills `to` with the bytes from an offset on.
    fn read(&mut self, path: &str, offset: u64, to: &mut [u8]) -> Result<()>;
}

/// This host's own files.
#[derive(Default)]
pub struct LocalFiles {
    written: Option<(String, File)>,
}

impl LocalFiles {
    fn add(&mut self, path: &str, bytes: &[u8], left: u64) -> io::Result<()> {
        let (path, mut file) = match self.written.take().filter(|open| open.0 == path) {
            Some(open) => open,
            None => {
                Path::new(path).parent().map_or(Ok(()), fs::create_dir_all)?;
                (path.into(), File::create(path)?)
            }
        };
        file.write_all(bytes)?;
        if left == 0 {
            return file.sync_all();
        }
        self.written = Some((path, file));
        Ok(())
    }
}

impl Files for LocalFiles {
    fn write(&mut self, path: &str, bytes: &[u8], left: u64) -> Result<()> {
        self.add(path, bytes, left)
            .map_err(|error| Error::Storage(format!("Cannot write {path}: {error}.")))
    }

    fn read(&mut self, path: &str, offset: u64, to: &mut [u8]) -> Result<()> {
        let read = File::open(path).and_then(|mut file| {
            file.seek(SeekFrom::Start(offset))?;
            file.read_exact(to)
        });
        read.map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::UnexpectedEof => {
                Error::Invalid(format!("The part {path} is missing or cut short."))
            }
            _ => Error::Storage(format!("Cannot read {path}: {error}.")),
        })
    }
}
