/// What can end a fit.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The settings, the data or a model file cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// The loss or the weights have left the range of sense.
    #[error("{0}")]
    Diverged(String),
    /// Spark computed a part of the input again, and it came out different.
    #[error(
        "The rows of shard {0} are not those that were counted: Spark computed the input again and \
         it came out different. Checkpoint or save the DataFrame before fitting."
    )]
    InputChanged(usize),
    /// A file system has failed, through no fault of the file.
    #[error("{0}")]
    Storage(String),
    /// From the engine.
    #[error(transparent)]
    Engine(#[from] roundel_engine::Error),
    /// From reading or keeping rows.
    #[error(transparent)]
    Data(roundel_data::Error),
    /// From the other ranks, or an abort.
    #[error(transparent)]
    Gang(#[from] roundel_collective::Error),
}

impl Error {
    pub(crate) fn is_out_of_memory(&self) -> bool {
        matches!(self, Error::Engine(roundel_engine::Error::OutOfMemory { .. }))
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

impl From<roundel_model::Error> for Error {
    fn from(error: roundel_model::Error) -> Self {
        match error {
            roundel_model::Error::Invalid(message) => Error::Invalid(message),
            roundel_model::Error::Storage(message) => Error::Storage(message),
            roundel_model::Error::Engine(error) => Error::Engine(error),
            roundel_model::Error::Data(error) => Error::Data(error),
        }
    }
}

/// This crate's result.
pub type Result<T> = std::result::Result<T, Error>;

macro_rules! invalid {
    ($($message:tt)*) => { $crate::Error::Invalid(format!($($message)*)) };
}
pub(crate) use invalid;
