/// What can go wrong in the engine.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The network or a setting cannot work as given.
    #[error("{0}")]
    Invalid(String),
    /// The device refused an allocation.
    #[error(
        "Could not allocate {} MiB on {device}. Lower batchSize, use more workers or a smaller \
         network, or give the executors more memory overhead.",
        bytes >> 20
    )]
    OutOfMemory {
        /// The size asked for.
        bytes: usize,
        /// The device's name.
        device: String,
    },
    /// The device could not be used.
    #[error("{0}")]
    Device(String),
}

/// The engine's result.
pub type Result<T> = std::result::Result<T, Error>;

macro_rules! invalid {
    ($($message:tt)*) => { $crate::Error::Invalid(format!($($message)*)) };
}
pub(crate) use invalid;
