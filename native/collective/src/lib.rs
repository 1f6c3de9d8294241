//! Authenticated TCP transport and the collectives of a gang.
