/// A seed for one use of `seed`, named by `path`: unrelated to that of any other path.
///
/// Randomness is derived, never carried along, so any step can be replayed on any rank.
pub fn derive_seed(seed: u64, path: &[u64]) -> u64 {
    path.iter().fold(split_mix(seed), |state, &part| split_mix(state ^ part))
}

/// The output function of SplitMix64.
fn split_mix(state: u64) -> u64 {
    let z = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ (z >> 31)
}
