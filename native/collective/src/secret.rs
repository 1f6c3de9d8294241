//! The key that tells the members of a gang from strangers.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::{Error, Result};

const SECRET_BYTES: usize = 32;

/// 32 random bytes known to the coordinator and the ranks of one gang. They are never sent.
#[derive(Clone)]
pub struct Secret([u8; SECRET_BYTES]);

impl Secret {
    /// Takes exactly 32 bytes, which should come from a cryptographic generator.
    pub fn from_bytes(bytes: &[u8]) -> Result<Secret> {
        bytes.try_into().map(Secret).map_err(|_| {
            Error::Invalid(format!("a secret must have {SECRET_BYTES} bytes, not {}", bytes.len()))
        })
    }

    /// The MAC of `parts`, each prefixed with its length so that no two lists read the same.
    pub(crate) fn mac(&self, parts: &[&[u8]]) -> Hmac<Sha256> {
        let mut mac = Hmac::new_from_slice(&self.0).expect("HMAC takes keys of any length");
        for part in parts {
            mac.update(&(part.len() as u64).to_le_bytes());
            mac.update(part);
        }
        mac
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
