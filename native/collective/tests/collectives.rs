//! The results of collectives.

mod common;

use common::*;
use roundel_collective::{Abort, Error, Gang};

const SIZES: [usize; 4] = [1, 2, 4, 7];

/// Empty, shorter than the gang, uneven, and on both sides of where `all_reduce` changes method.
const LENGTHS: [usize; 9] = [0, 1, 3, 7, 1000, 8192, 8193, 16_385, 300_001];

/// Small whole numbers, whose sums are exact in any order.
fn values(rank: usize, len: usize) -> Vec<f32> {
    (0..len).map(|index| ((index % 1009) * (rank + 1)) as f32).collect()
}

fn sums(size: usize, len: usize) -> Vec<f32> {
    values(size * (size + 1) / 2 - 1, len)
}

fn on_every_shape(body: fn(&mut Gang, usize)) {
    limited(move || {
        for size in SIZES {
            on_gang(size, |mut gang| LENGTHS.into_iter().for_each(|len| body(&mut gang, len)));
        }
    });
}

fn scatter_then_gather(gang: &mut Gang, len: usize) {
    let (expected, owned) = (sums(gang.size(), len), gang.owned(len));
    let mut buffer = values(gang.rank(), len);
    gang.reduce_scatter(&mut buffer).unwrap();
    assert!(buffer[owned.clone()] == expected[owned.clone()], "{gang:?}, length {len}");
    buffer[..owned.start].fill(f32::NAN);
    buffer[owned.end..].fill(f32::NAN);
    gang.all_gather(&mut buffer).unwrap();
    assert!(buffer == expected, "{gang:?}, length {len}");
}

#[test]
fn chunks_tile_the_buffer_evenly() {
    limited(|| {
        for size in SIZES {
            let chunks = on_gang(size, |gang| LENGTHS.map(|len| gang.owned(len)));
            for (case, len) in LENGTHS.into_iter().enumerate() {
                let mut end = 0;
                for chunk in chunks.iter().map(|of_rank| &of_rank[case]) {
                    assert_eq!(chunk.start, end);
                    assert!((len / size..=len.div_ceil(size)).contains(&chunk.len()));
                    end = chunk.end;
                }
                assert_eq!(end, len);
            }
        }
    });
}

#[test]
fn reduce_scatter_and_all_gather_give_the_sum() {
    on_every_shape(scatter_then_gather);
}

#[test]
fn buffers_far_larger_than_socket_buffers_do_not_deadlock() {
    limited(|| drop(on_gang(2, |mut gang| scatter_then_gather(&mut gang, 24_000_001))));
}

#[test]
fn all_reduce_sums_every_element_type() {
    on_every_shape(|gang, len| {
        let (mut singles, expected) = (values(gang.rank(), len), sums(gang.size(), len));
        let mut doubles: Vec<f64> = singles.iter().map(|&value| value.into()).collect();
        let mut counts = vec![u64::MAX; len];
        gang.all_reduce(&mut singles).unwrap();
        gang.all_reduce(&mut doubles).unwrap();
        gang.all_reduce(&mut counts).unwrap();
        assert!(singles == expected, "{gang:?}, length {len}");
        assert!(doubles.into_iter().eq(expected.into_iter().map(f64::from)));
        assert!(counts == vec![(gang.size() as u64).wrapping_neg(); len]);
    });
}

#[test]
fn rounded_sums_have_the_same_bits_on_every_rank_and_in_every_run() {
    let run = |mut gang: Gang| {
        [100, 100_000].map(|len| {
            let scale = 7f32.powi(gang.rank() as i32 % 3);
            let term = |index: usize| ((index + gang.rank()) as f32).sin() * scale;
            let mut buffer: Vec<f32> = (0..len).map(term).collect();
            gang.all_reduce(&mut buffer).unwrap();
            buffer.into_iter().map(f32::to_bits).collect::<Vec<_>>()
        })
    };
    limited(move || {
        let results = [on_gang(7, run), on_gang(7, run)].concat();
        assert!(results.iter().all(|result| *result == results[0]));
    });
}

#[test]
fn broadcast_works_from_every_root() {
    on_every_shape(|gang, len| {
        for root in 0..gang.size() {
            let mut buffer = values(gang.rank(), len);
            gang.broadcast(&mut buffer, root).unwrap();
            assert!(buffer == values(root, len), "{gang:?}, length {len}, root {root}");
        }
    });
}

#[test]
fn a_lone_rank_needs_no_coordinator() {
    let abort = Abort::default();
    let mut gang = Gang::alone(abort.clone());
    scatter_then_gather(&mut gang, 5);
    gang.report(b"dropped").unwrap();
    assert!(matches!(gang.broadcast(&mut [0u64], 1), Err(Error::Invalid(_))));
    abort.trigger();
    assert!(matches!(gang.check_abort(), Err(Error::Aborted)));
    assert!(matches!(gang.all_reduce(&mut [0u64]), Err(Error::Aborted)));
}
