/// What can end the reading of a model or the scoring of a block.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The settings, the data or a model file cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// A file system has failed, through no fault of the file.
    #[error("{0}")]
    Storage(String),
    /// From the engine.
    #[error(transparent)]
    Engine(#[from] roundel_engine::Error),
    /// From encoding rows.
    #[error(transparent)]
    Data(roundel_data::Error),
}

impl Error {
    /// The host refused so many bytes.
    pub fn out_of_host_memory(bytes: usize) -> Self {
        roundel_engine::Error::OutOfMemory { bytes, device: "cpu".into(), usage: String::new() }
            .into()
    }
}

impl From<roundel_data::Error> for Error {
    fn from(error: roundel_data::Error) -> Self {
        match error {
            roundel_data::Error::Device(error) => Error::Engine(error),
            other => Error::Data(other),
        }
    }
}

/// This crate's result.
pub type Result<T> = std::result::Result<T, Error>;

macro_rules! invalid {
    ($($message:tt)*) => { $crate::Error::Invalid(format!($($message)*)) };
}
pub(crate) use invalid;
