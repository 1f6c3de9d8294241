//! Gangs that have started, and then lose a rank, stall, disagree or are aborted.

mod common;

use std::thread;
use std::time::Instant;

use common::*;
use roundel_collective::{Abort, Error, Gang, Result};

#[test]
fn a_dropped_rank_fails_all_others_though_they_keep_their_gangs() {
    limited(|| {
        for size in [2, 4, 7] {
            let (_coordinator, options) = meeting(size);
            let mut gangs = join_all(&options);
            gangs.pop();
            let errors = each(&mut gangs, |gang| gang.all_reduce(&mut [1.0f32; 9]).unwrap_err());
            assert!(errors.iter().all(Error::is_peer_fault), "{errors:?}");
            assert_mentions(&errors[0], &[&format!("rank {} at {HOST}:", size - 1), "9 f32"]);

            let again = gangs[0].all_gather(&mut []).unwrap_err();
            assert!(matches!(again, Error::Broken { .. }) && again.is_peer_fault());
            gangs[0].report(b"still heard").unwrap();
        }
    });
}

#[test]
fn a_frozen_rank_is_named_after_the_peer_timeout() {
    limited(|| {
        let (_coordinator, mut options) = meeting(2);
        options[0].peer_timeout = SHORT;
        let mut gangs = join_all(&options);
        let error = gangs[0].reduce_scatter(&mut vec![0.0; 8_000_000]).unwrap_err();
        assert!(matches!(error, Error::TimedOut { waited, .. } if waited >= SHORT), "{error}");
        assert!(error.is_peer_fault());
        assert_mentions(error, &["rank 1 at 127.0.0.1:", "reduce_scatter of 8000000 f32"]);
    });
}

#[test]
fn ranks_that_disagree_all_fail() {
    type Collective = fn(&mut Gang) -> Result<()>;
    let cases: [(Collective, Collective); 7] = [
        (|g| g.reduce_scatter(&mut [0.0; 8]), |g| g.all_gather(&mut [0.0; 8])),
        (|g| g.all_gather(&mut [0.0; 8]), |g| g.all_gather(&mut [0.0; 9])),
        (|g| g.all_reduce(&mut [0.0f64; 8]), |g| g.all_reduce(&mut [0u64; 8])),
        (|g| g.all_reduce::<f32>(&mut []), |g| g.all_reduce(&mut vec![0.0f32; 1 << 22])),
        (|g| g.broadcast(&mut [0u64], 0), |g| g.broadcast(&mut [0u64], 1)),
        (|g| g.broadcast(&mut [0u64], 1), |g| g.broadcast(&mut [0u64], 0)),
        (|g| g.broadcast(&mut [0u64], 0), |g| g.broadcast(&mut [0u64; 2], 0)),
    ];
    limited(move || {
        for size in [2, 4] {
            for (usual, odd) in cases {
                let errors = on_gang(size, |mut gang| {
                    let call = if gang.rank() == 1 { odd } else { usual };
                    call(&mut gang).unwrap_err()
                });
                let cause = errors.iter().find(|error| !error.is_peer_fault());
                assert!(matches!(cause, Some(Error::Mismatch { .. })), "{errors:?}");
            }
        }
    });
}

#[test]
fn an_abort_ends_the_waits_of_all_ranks_that_share_it() {
    limited(|| {
        let (_coordinator, options) = meeting(4);
        let abort = Abort::default();
        let mut gangs = each(&options, |options| Gang::join(options, abort.clone()).unwrap());
        let _frozen = gangs.pop();
        let waiting = thread::spawn(|| each(gangs, |mut gang| gang.all_reduce(&mut [1u64])));
        thread::sleep(SHORT);
        let triggered = Instant::now();
        abort.trigger();
        let results = waiting.join().unwrap();
        assert!(results.iter().all(|result| matches!(result, Err(Error::Aborted))), "{results:?}");
        // Ten times the promise, for a busy machine.
        assert!(triggered.elapsed().as_secs() < 1);
    });
}

#[test]
fn a_report_to_a_dropped_coordinator_fails() {
    limited(|| {
        let (coordinator, options) = meeting(1);
        let mut gang = join(&options[0]).unwrap();
        drop(coordinator);
        let error = loop {
            if let Err(error) = gang.report(b"anyone?") {
                break error;
            }
        };
        assert!(error.is_peer_fault());
        assert_mentions(error, &["the coordinator at 127.0.0.1:", "report"]);
    });
}
